// What Python tells a CUDA kernel.
#pragma once

#include "contract/recipe.h"
#include "contract/slots.h"

constexpr int max_axes = 8;

// Strides count numbers, and are 0 along an axis where the array is broadcast.
struct DeviceArray {
  long long address;  // 0 for an array that the task does not have
  long long rows, columns, row_stride, column_stride;
  long long folded;  // whether it takes the sum of each warp group's pages along the last axis
  long long batch_strides[max_axes];
};

struct DeviceArrays {
  long long pages, axes, lengths[max_axes];
  // Where results are folded, each warp group takes several turns, and the last axis is padded to
  // whole warp groups from this length.
  long long turns, last_length;
  long long steps;  // of a time loop, and 0 for any other operation
  // A time that all pages share can come here, and not in an array.
  long long has_scalar_time;
  double scalar_time;
  DeviceArray each[array_slots];
};

// The kernel's one argument.
template <class Real>
struct Arguments {
  DeviceArrays arrays;
  Recipe<Real> recipe;
};

// The attribute of a call from XLA. A `Signature` follows it, and then `Arguments` that lack the
// addresses. Those of a shard also lack the lengths and strides of the batch axes.
struct XlaLaunch {
  long long key, threads, pages_per_block;
  long long shard_axes[max_axes];  // which axis of a shard's arrays each of the kernel's axes is
};
