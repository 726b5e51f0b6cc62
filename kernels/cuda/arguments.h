// Where a CUDA kernel finds its arrays, as batched_expm/_engines/cuda/arguments.py lays it out.
#pragma once

#include "algorithm/recipe.h"

constexpr int max_axes = 8;

// Strides count numbers, and are 0 along an axis where the array is broadcast.
struct DeviceArray {
  unsigned long long address;  // 0 for one that the task does not have
  long long rows, columns, row, column;
  long long folded;  // whether it takes the sum of each crew's pages along the last axis
  long long batch[max_axes];
};

struct DeviceArrays {
  long long pages, axes, lengths[max_axes];
  // Where results are folded, each crew takes several turns, and the last axis is padded to whole
  // crews from this length.
  long long turns, last_length;
  DeviceArray each[array_slots];
};
