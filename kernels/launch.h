// From whole arrays to a job on the pool. Both ways in, from Python and from XLA, end here.
#pragma once

#include <algorithm>
#include <cstdint>

#include "driver.h"

constexpr char stale_kernel[] = "the kernel is of another version than the package; reinstall";

// A task for one dtype, as `settings` in batched_expm/_kernels/cpu.py lays it out.
struct Settings {
  std::int64_t build, kind, complex, wide, thread_limit, order_limit;
  std::int64_t checked;  // whether Python has vetted the operands, and given t two page axes
  union {
    Recipe<float> narrow;
    Recipe<double> wide;
  } recipe;

  // Null, or what is wrong with the bytes.
  const char* read(const char* bytes, std::size_t length);

  int real_bytes() const { return wide ? 8 : 4; }
  int number_bytes() const { return real_bytes() * (complex ? 2 : 1); }
  bool is_sampling() const { return Kind(kind) == Kind::hold || Kind(kind) == Kind::noise; }
  bool has_operand() const { return is_sampling() || Kind(kind) == Kind::frechet; }
};

// An array of pages, with strides in bytes. One that the task does not have has rank 0.
struct Stack {
  static constexpr int max_rank = RunQueue::max_axes + 2;

  char* data = nullptr;
  int rank = 0;
  std::ptrdiff_t shape[max_rank], stride[max_rank];

  std::ptrdiff_t rows() const { return shape[rank - 2]; }
  std::ptrdiff_t columns() const { return shape[rank - 1]; }
  bool is_empty() const { return std::count(shape, shape + rank, 0); }
  void set_dense_strides(int number_bytes) {
    for (std::ptrdiff_t axis = rank, step = number_bytes; axis--; step *= shape[axis])
      stride[axis] = step;
  }
};

class Launch {
 public:
  // The operands must broadcast to the results, which are dense.
  Launch(const Settings& settings, const Stack (&stacks)[array_count]);
  // How many threads the work repays and the settings allow; 0 if there is no work.
  int useful_threads() const { return threads_; }
  // False if memory ran out.
  bool run(int threads) { return threads == 0 || execute(worker_, job_, threads); }

 private:
  Worker worker_;
  Job job_;
  RunQueue queue_;
  int threads_ = 0;
};

// The builds that this processor runs, narrowest first; null past the last.
const char* build_name(long index);
