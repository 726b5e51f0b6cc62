// What the CPU driver hands to a build of the kernel.
#pragma once

#include <cstddef>

#include "recipe.h"

// Byte strides along a run of pages, and inside a page.
struct Strides {
  std::ptrdiff_t page, row, column;
};

// Evenly spaced pages. An array that the task does not have is null.
struct Run {
  char* first[array_count];
  int pages;
  bool early;  // so many runs follow that taking the next ahead of time leaves no thread idle
};
constexpr int longest_run = 1024;

class RunQueue;

struct Job {
  Kind kind;
  int n, columns;
  const void* recipe;
  Strides strides[array_count];
  RunQueue* queue;
};

// Takes the next run; false once there is none.
bool next_run(RunQueue* queue, Run& run);
// This thread's scratch, aligned for any vector; null if memory has run out.
void* scratch_memory(std::size_t bytes);

// Works until the queue is empty; false if there was no memory to start with.
using Worker = bool (*)(const Job&);
