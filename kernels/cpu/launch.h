// From whole arrays to a job on the pool. Both ways in, from Python and from XLA, end here.
#pragma once

#include <algorithm>
#include <cstdint>

#include "cpu/arrays.h"
#include "contract/cpu.h"
#include "contract/recipe.h"
#include "cpu/driver.h"

static_assert(Stack::max_rank == RunQueue::max_axes + 2);

// A task as Python has prepared it.
struct PreparedCall : Settings, ExpectedArrays {
  union {
    Recipe<float> in_single;
    Recipe<double> in_double;
  } recipe;

  // Null, or why the bytes do not fit this kernel, the machine or the number of arrays.
  const char* read(Reader reader, Machine machine, std::ptrdiff_t arrays);
};

class Launch {
 public:
  // The arrays must match the call, and the results must be dense.
  Launch(const PreparedCall& call, Machine machine, const Stacks& stacks);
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
