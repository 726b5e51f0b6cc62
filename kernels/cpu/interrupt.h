// Stopping a long call from outside, as Ctrl-C does.
#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <thread>

// One call's watch. Only the thread that made it asks `interrupted`; the others follow its answer.
class Watch {
 public:
  struct Stopped {};  // what `spend` throws out of the work

  // An empty function stands for a call that cannot be interrupted.
  explicit Watch(std::function<bool()> interrupted) : interrupted_(std::move(interrupted)) {}

  // Whether to stop. It asks at most every `period`.
  bool look();
  bool has_stopped() const { return stopped_; }

  // Calls `work`, and abandons it at the first `spend` after the watch has stopped.
  void guard(const std::function<void()>& work);

 private:
  // Asking takes Python's lock, which a busy interpreter holds for 5 ms.
  static constexpr std::chrono::milliseconds period{200};

  const std::function<bool()> interrupted_;
  const std::thread::id owner_ = std::this_thread::get_id();
  std::chrono::steady_clock::time_point due_{};
  std::atomic<bool> stopped_{false};
};

// Counts about this many operations of the present thread towards its next look at the watch.
void spend(double operations);
