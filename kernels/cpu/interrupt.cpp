#include "cpu/interrupt.h"

#include <utility>

namespace {

constexpr double operations_between_looks = 1e6;

thread_local struct Guard {
  Watch* watch;
  double budget;
} this_thread;

}  // namespace

bool Watch::look() {
  if (stopped_ || !interrupted_ || std::this_thread::get_id() != owner_) return stopped_;
  const auto now = std::chrono::steady_clock::now();
  if (due_ == decltype(due_){}) due_ = now + period;
  if (now >= due_) {
    stopped_ = interrupted_();
    due_ = now + period;
  }
  return stopped_;
}

void Watch::guard(const std::function<void()>& work) {
  // A signal's handler may make a call of its own, inside this one.
  const Guard outer = std::exchange(this_thread, {this, operations_between_looks});
  try {
    work();
  } catch (Stopped) {
  }
  this_thread = outer;
}

void spend(double operations) {
  Guard& guard = this_thread;
  if ((guard.budget -= operations) > 0) return;
  guard.budget = operations_between_looks;
  if (guard.watch->look()) throw Watch::Stopped{};
}
