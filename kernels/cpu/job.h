// What the CPU driver hands to a build of the kernel.
#pragma once

#include <cstddef>

#include "contract/sizes.h"
#include "contract/slots.h"

// Byte strides along a run of pages, and inside a page.
struct Strides {
  std::ptrdiff_t page, row, column;
  std::ptrdiff_t line = 0;  // from one line of a run to the next
};

// Evenly spaced pages. An array that the task does not have is null.
struct Run {
  char* first[array_slots];
  int pages;
  int lines;   // only pages of order 1 come in more than one line, each of `pages` pages
  bool early;  // so many runs follow that taking the next ahead of time leaves no thread idle
};

class RunQueue;

struct Job {
  int n;
  int operands, slots;   // how many slots are the operands', and how many there are in all
  std::ptrdiff_t steps;  // of a time loop
  const void* recipe;
  Strides strides[array_slots];
  std::ptrdiff_t rows[array_slots], columns[array_slots];
  unsigned folded;  // a bit for each result that takes one sum for a whole run
  RunQueue* queue;
};

// Takes the next run; false once there is none.
bool next_run(RunQueue* queue, Run& run);
// This thread's scratch, aligned for any vector; null if memory has run out.
void* scratch_memory(std::size_t bytes);

// Works until the queue is empty; false if there was no memory to start with.
using Worker = bool (*)(const Job&);
