// The CPU driver: cuts a broadcast batch into runs of pages and shares them among threads.
#pragma once

#include <atomic>

#include "cpu/interrupt.h"
#include "cpu/job.h"

// A batch axis with each array's byte stride along it, 0 where the array is broadcast.
struct Axis {
  std::ptrdiff_t length, stride[array_slots];
};

class RunQueue {
 public:
  static constexpr int max_axes = 64;

  char* origin[array_slots] = {};

  RunQueue(int slots, std::ptrdiff_t run_pages) : slots_(slots), run_length_(run_pages) {}

  // Outermost first, and none empty.
  void add_axis(const Axis& axis);
  // Runs lie along this axis, and the slots marked have one page for each.
  void fold(const Axis& axis, unsigned slots) {
    inner_ = axis;
    folded_ = slots;
  }
  // Picks the axis that runs lie along, completes the job, and returns the threads worth using.
  double schedule(Job& job, double page_nanoseconds);
  void share_among(int threads) { threads_ = threads; }
  bool next(Run& run);

 private:
  Axis take_axis(Axis* axis);
  void choose_axis();
  void choose_axes_for_scalars();

  const int slots_;
  std::ptrdiff_t run_length_, run_lines_ = 1;
  // A run has pages along the inner axis, in lines that follow each other along the axis across.
  Axis outer_[max_axes], inner_{1, {}}, across_{1, {}};
  bool folds_across_ = false;  // whether it is the lines that are summed, and not the pages
  int axes_ = 0, threads_ = 1;
  std::ptrdiff_t runs_per_line_ = 1, runs_ = 1;
  unsigned folded_ = 0;
  double run_operations_ = 0;
  std::atomic<std::ptrdiff_t> taken_{0};
};

// False if memory ran out.
bool execute(Worker worker, const Job& job, int threads, Watch& watch);
