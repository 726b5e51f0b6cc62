// From whole arrays to a job on the pool. Both ways in, from Python and from XLA, end here.
#pragma once

#include <algorithm>
#include <cstdint>

#include "contract/cpu.h"
#include "contract/recipe.h"
#include "cpu/driver.h"

constexpr char malformed_call[] =
    "the call was not prepared for this kernel; reinstall the package";

// A task as Python has prepared it.
struct PreparedCall : Settings {
  union {
    Recipe<float> in_single;
    Recipe<double> in_double;
  } recipe;

  // Null, or why the bytes do not fit this kernel, the machine or the number of arrays.
  const char* read(const char* bytes, std::size_t length, Machine machine, std::ptrdiff_t arrays);

  bool has(int slot) const { return filled >> slot & 1; }
  int real_bytes() const { return is_double ? 8 : 4; }
  int number_bytes() const { return real_bytes() * (is_complex ? 2 : 1); }
};

// An array of pages, with strides in bytes. One that the task does not have has rank 0.
struct Stack {
  static constexpr int max_rank = RunQueue::max_axes + 2;

  char* data = nullptr;
  int rank = 0;
  std::ptrdiff_t shape[max_rank], stride[max_rank];

  std::ptrdiff_t rows() const { return shape[rank - 2]; }
  std::ptrdiff_t columns() const { return shape[rank - 1]; }
  void set_dense_strides(int number_bytes) {
    for (std::ptrdiff_t axis = rank, step = number_bytes; axis--; step *= shape[axis])
      stride[axis] = step;
  }
};

class Launch {
 public:
  // The operands must broadcast, none may be empty, and the results must be dense.
  Launch(const PreparedCall& call, Machine machine, const Stack (&stacks)[array_slots]);
  // How many threads the work repays and the settings allow.
  int useful_threads() const { return threads_; }
  // False if memory ran out.
  bool run(int threads, Watch& watch) { return execute(worker_, job_, threads, watch); }

 private:
  Worker worker_;
  Job job_{};
  RunQueue queue_;
  int threads_ = 0;
};

// The builds that this processor runs, narrowest first; null past the last.
const char* build_name(long index);
