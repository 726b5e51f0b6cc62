#include "cpu/driver.h"

#ifdef __SSE2__
#include <xmmintrin.h>
#else
#include <cfenv>
#endif

#include <algorithm>
#include <cstdlib>
#include <utility>

#include "cpu/pool.h"

namespace {

constexpr double thread_nanoseconds = 10e3;  // of work, that repay waking a thread
constexpr std::ptrdiff_t scalar_run = 4096;  // pages of order 1, that repay taking a run

// Frameworks switch subnormals off on their threads, and results must not depend on the thread.
class DefaultArithmetic {
#ifdef __SSE2__
  const unsigned saved_ = _mm_getcsr();

 public:
  DefaultArithmetic() { _mm_setcsr(_MM_MASK_MASK); }
  ~DefaultArithmetic() { _mm_setcsr(saved_); }
#else
  std::fenv_t saved_;

 public:
  DefaultArithmetic() {
    std::fegetenv(&saved_);
    std::fesetenv(FE_DFL_ENV);
  }
  ~DefaultArithmetic() { std::fesetenv(&saved_); }
#endif
};

struct Scratch {
#ifdef BE_CHECKED
  static constexpr std::size_t kept_bytes = 0;  // so that the sanitizer knows each job's bounds
#else
  static constexpr std::size_t kept_bytes = 32 << 20;
#endif
  void* memory = nullptr;
  std::size_t bytes = 0;

  void release() {
    std::free(memory);
    memory = nullptr;
    bytes = 0;
  }
  ~Scratch() { release(); }
};

thread_local Scratch kept;
thread_local Scratch* scratch = nullptr;  // of the call that this thread is in

}  // namespace

void* scratch_memory(std::size_t bytes) {
  Scratch& own = *scratch;
  if (bytes > own.bytes) {
    own.release();
    if (posix_memalign(&own.memory, 64, bytes) == 0) own.bytes = bytes;
    else own.memory = nullptr;
  }
  return own.memory;
}

void RunQueue::add_axis(const Axis& axis) {
  if (axis.length == 1) return;
  bool merges = axes_ > 0;
  for (int i = 0; i < slots_ && merges; ++i)
    merges = outer_[axes_ - 1].stride[i] == axis.stride[i] * axis.length;
  const std::ptrdiff_t lines = merges ? outer_[--axes_].length : 1;
  outer_[axes_] = axis;
  outer_[axes_++].length *= lines;
}

Axis RunQueue::take_axis(Axis* axis) {
  const Axis taken = *axis;
  std::copy(axis + 1, outer_ + axes_--, axis);
  return taken;
}

// Prefers an axis that is long enough to fill vectors, then one with the same A throughout, and
// then the innermost.
void RunQueue::choose_axis() {
  if (axes_ == 0 || folded_) return;
  const auto merit = [](const Axis& axis) {
    return axis.length < 2 * widest_vector ? axis.length
                                           : 2 * widest_vector + (axis.stride[slot_a] == 0);
  };
  Axis* best = outer_;
  for (Axis* axis = outer_; axis < outer_ + axes_; ++axis)
    if (merit(*axis) >= merit(*best)) best = axis;
  inner_ = take_axis(best);
}

// Pages of order 1 are loaded fastest where they lie side by side, even along a short axis. A run
// then takes several lines of them. If another axis is folded, its blocks are those lines.
void RunQueue::choose_axes_for_scalars() {
  const auto spread = [this](const Axis& axis) {
    std::ptrdiff_t bytes = 0;
    for (int i = 0; i < slots_; ++i) bytes += std::abs(axis.stride[i]);
    return bytes;
  };
  Axis* densest = nullptr;
  for (Axis* axis = outer_; axis < outer_ + axes_; ++axis)
    if (axis->length >= widest_vector / 4 && (!densest || spread(*axis) <= spread(*densest)))
      densest = axis;
  if (folded_) {
    folds_across_ = densest && spread(*densest) < spread(inner_);
    if (!folds_across_) return;
    across_ = std::exchange(inner_, take_axis(densest));
    run_lines_ = std::exchange(run_length_, scalar_run / widest_vector);
    return;
  }
  if (densest) inner_ = take_axis(densest);
  else choose_axis();
  run_length_ = scalar_run;
  if (axes_ == 0) return;
  across_ = take_axis(outer_ + axes_ - 1);
  run_lines_ = std::max<std::ptrdiff_t>(1, scalar_run / inner_.length);
}

double RunQueue::schedule(Job& job, double page_nanoseconds) {
  if (job.n == 1 && job.steps == 0) choose_axes_for_scalars();
  else choose_axis();
  for (int i = 0; i < slots_; ++i) {
    const bool folded = folded_ >> i & 1;
    job.strides[i].page = folded && !folds_across_ ? 0 : inner_.stride[i];
    job.strides[i].line = folded && folds_across_ ? 0 : across_.stride[i];
  }
  job.queue = this;
  job.folded = folded_;

  runs_per_line_ = (inner_.length + run_length_ - 1) / run_length_;
  runs_ = runs_per_line_ * ((across_.length + run_lines_ - 1) / run_lines_);
  // An operation takes about a nanosecond.
  run_operations_ = page_nanoseconds * double(std::min(run_length_, inner_.length) * run_lines_);
  double time = page_nanoseconds * double(inner_.length) * double(across_.length);
  for (int i = 0; i < axes_; ++i) {
    runs_ *= outer_[i].length;
    time *= double(outer_[i].length);
  }
  return std::min(time / thread_nanoseconds, double(runs_));
}

bool RunQueue::next(Run& run) {
  std::ptrdiff_t index = taken_.fetch_add(1, std::memory_order_relaxed);
  if (index >= runs_) return false;
  spend(run_operations_);
  run.early = runs_ - index > 4 * (threads_ - 1);
  const std::ptrdiff_t piece = index % runs_per_line_, start = piece * run_length_;
  run.pages = int(std::min(run_length_, inner_.length - start));
  const unsigned folded_along = folds_across_ ? 0 : folded_;
  for (int i = 0; i < slots_; ++i)
    run.first[i] = origin[i] + (folded_along >> i & 1 ? piece : start) * inner_.stride[i];
  index /= runs_per_line_;
  for (int axis = axes_ - 1; axis >= 0; index /= outer_[axis--].length)
    for (int i = 0; i < slots_; ++i)
      run.first[i] += index % outer_[axis].length * outer_[axis].stride[i];
  // What is left of the index counts the blocks of lines.
  const std::ptrdiff_t first_line = index * run_lines_;
  run.lines = int(std::min(run_lines_, across_.length - first_line));
  for (int i = 0; i < slots_ && index > 0; ++i)
    run.first[i] += (folded_ >> i & 1 ? index : first_line) * across_.stride[i];
  return true;
}

bool next_run(RunQueue* queue, Run& run) { return queue->next(run); }

bool execute(Worker worker, const Job& job, int threads, Watch& watch) {
  job.queue->share_among(threads);
  std::atomic<bool> failed{false};
  const auto work = [&] {
    if (!worker(job)) failed = true;
  };
  const auto task = [&] {
    const DefaultArithmetic arithmetic;
    // A signal's handler may make a call of its own, which must not take this one's scratch.
    Scratch own, *outer = std::exchange(scratch, scratch ? &own : &kept);
    watch.guard(std::ref(work));
    if (scratch->bytes > Scratch::kept_bytes) scratch->release();
    scratch = outer;
  };
  run_with_helpers(threads - 1, std::ref(task), [&] { watch.look(); });
  return !failed;
}
