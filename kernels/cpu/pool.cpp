#include "cpu/pool.h"

#include <pthread.h>
#include <sched.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdlib>
#include <mutex>
#include <system_error>
#include <thread>

namespace {

// Waking a thread costs about this long, so a wait that may be short spins first.
constexpr std::chrono::microseconds patience{100};
constexpr std::chrono::milliseconds nap{50};

template <class Condition>
void spin_until(Condition holds) {
  const auto deadline = std::chrono::steady_clock::now() + patience;
  while (!holds() && std::chrono::steady_clock::now() < deadline) std::this_thread::yield();
}

class Pool {
 public:
  void run(int helpers, const std::function<void()>& task, const std::function<void()>& meanwhile) {
    if (taken_.exchange(true)) return task();  // the cores are taken by another caller already
    {
      std::lock_guard<std::mutex> lock(mutex_);
      grow(helpers);
      task_ = &task;
      seats_ = helpers;
    }
    for (int i = 0; i < helpers; ++i) invited_.notify_one();
    task();
    {
      std::lock_guard<std::mutex> lock(mutex_);
      seats_ = 0;
    }
    spin_until([&] { return working_ == 0; });
    std::unique_lock<std::mutex> lock(mutex_);
    while (!finished_.wait_for(lock, nap, [&] { return working_ == 0; })) {
      lock.unlock();
      meanwhile();
      lock.lock();
    }
    taken_ = false;
  }

 private:
  void grow(int helpers) {
    try {
      for (; threads_ < helpers; ++threads_) std::thread([this] { serve(); }).detach();
    } catch (const std::system_error&) {
      // At the limit on threads, those that exist share the work.
    }
  }

  void serve() {
    for (;;) {
      spin_until([&] { return seats_ > 0; });
      std::unique_lock<std::mutex> lock(mutex_);
      invited_.wait(lock, [&] { return seats_ > 0; });
      --seats_;
      ++working_;
      lock.unlock();
      (*task_)();
      lock.lock();
      seats_ = 0;  // a task returns only when no work is left to share
      if (--working_ == 0) finished_.notify_one();
    }
  }

  std::atomic<bool> taken_{false};
  std::mutex mutex_;
  std::condition_variable invited_, finished_;
  const std::function<void()>* task_ = nullptr;
  std::atomic<int> seats_{0}, working_{0};
  int threads_ = 0;
};

// Never destroyed, as its threads outlive main. A forked child inherits none of them and perhaps
// a held lock, so it abandons the pool for a new one.
Pool* pool = [] {
  pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
  return new Pool;
}();

}  // namespace

int available_threads() {
  int count = 0;
#ifdef __linux__
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) == 0) count = CPU_COUNT(&allowed);
#endif
  if (count == 0) count = std::max(1, int(std::thread::hardware_concurrency()));
  const char* setting = std::getenv("OMP_NUM_THREADS");
  const long limit = setting ? std::strtol(setting, nullptr, 10) : 0;
  return limit > 0 && limit < count ? int(limit) : count;
}

void run_with_helpers(int helpers, const std::function<void()>& task,
                      const std::function<void()>& meanwhile) {
  if (helpers > 0) pool->run(helpers, task, meanwhile);
  else task();
}
