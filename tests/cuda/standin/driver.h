// The state of the stand-in driver, which the stand-in runtime of tests/cuda/real_cupy shares.
#pragma once

#include <functional>
#include <map>
#include <mutex>
#include <vector>

#include "requests.h"

namespace standin {

enum Status {
  success = 0,
  invalid_value = 1,
  invalid_device = 101,
  invalid_context = 201,
  invalid_ptx = 218,
  invalid_handle = 400,
  not_found = 500,
  launch_failed = 719,
  not_supported = 801,
  capture_unsupported = 900,
};
constexpr int devices = 4, relaxed_capture = 2;

// `Controls` in tests/cuda/standin/__init__.py has the same fields, and says what each is for.
struct Controls {
  std::int64_t backwards, capturing, allocation_error, counting, skipping, last_block_only;
  std::int64_t launches, other_calls, stream, device, blocks, threads;
  Counts counts;
  char message[256];
};

struct Allocation {
  std::size_t bytes;
  int device;
};
using Work = std::function<void()>;
using Lock = std::lock_guard<std::recursive_mutex>;

extern int primary_contexts[devices];
extern thread_local std::vector<int*> contexts;
extern std::recursive_mutex mutex;
extern std::map<void*, std::vector<Work>> streams;  // with the work that waits on each
extern std::map<void*, Allocation> allocations;

int submit(void* stream, const Work& work);

}  // namespace standin

extern "C" {
extern standin::Controls standin_controls;
int cuStreamCreate(void** stream, unsigned flags);
int cuStreamDestroy_v2(char* stream);
int cuStreamSynchronize(void* stream);
int cuMemAlloc_v2(void** memory, std::size_t bytes);
int cuMemFree_v2(void* memory);
int cuMemcpyHtoDAsync_v2(void* to, const char* from, std::size_t bytes, void* stream);
}
