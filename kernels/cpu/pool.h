// A pool of threads that needs no OpenMP runtime and survives fork.
#pragma once

#include <functional>

// The threads that the process may use, by its affinity and OMP_NUM_THREADS.
int available_threads();

// Calls `task` here and on up to `helpers` other threads, and returns once all calls have.
// Helpers that come late or are busy stay out, so each call must be ready to do all the work.
// While it waits for them, it calls `meanwhile` now and then.
void run_with_helpers(int helpers, const std::function<void()>& task,
                      const std::function<void()>& meanwhile);
