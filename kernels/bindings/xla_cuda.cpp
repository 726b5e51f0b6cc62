// The CUDA kernels as a handler of XLA's. Python compiles and loads them, and this launches them
// through the driver, so that the build needs nothing of CUDA.
#include <dlfcn.h>

#include <algorithm>
#include <cstring>
#include <map>
#include <mutex>
#include <string>

#include "bindings/xla.h"
#include "contract/cuda.h"

namespace xla {
namespace {

struct Driver {
  int (*push)(void* context);
  int (*pop)(void** context);
  int (*launch)(void* function, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned,
                unsigned shared_bytes, void* stream, void** arguments, void** extra);

  Driver() {
    void* library = dlopen("libcuda.so.1", RTLD_NOW);
    const auto find = [library](auto& function, const char* name) {
      void* found = library ? dlsym(library, name) : nullptr;
      std::memcpy(&function, &found, sizeof found);
    };
    find(push, "cuCtxPushCurrent_v2");
    find(pop, "cuCtxPopCurrent_v2");
    find(launch, "cuLaunchKernel");
  }
};

// Compiled code names a kernel by a key, since a pointer would mean nothing on another device, or
// to a later process that reads JAX's cache.
std::mutex mutex;
std::map<std::pair<std::int64_t, int>, Kernel> kernels;

Kernel find_kernel(std::int64_t key, int device) {
  const std::lock_guard<std::mutex> lock(mutex);
  const auto found = kernels.find({key, device});
  return found == kernels.end() ? Kernel{} : found->second;
}

// A shard's lengths are known only from its buffers. Those of a folded axis are whole blocks.
void set_batch_axes(DeviceArrays& arrays, const XlaLaunch& launch, const ExpectedArrays& expected,
                    const Stacks& stacks) {
  arrays.pages = 1;
  for (int i = 0; i < arrays.axes; ++i) {
    const long long axis = launch.shard_axes[i];
    long long length = 1;
    for (int slot = 0; slot < expected.slots; ++slot) {
      if (!expected.has(slot)) continue;
      const Stack& x = stacks[slot];
      length = std::max<long long>(length, x.shape[axis]);
      arrays.each[slot].batch_strides[i] =
          x.shape[axis] > 1 ? x.stride[axis] / expected.number_bytes() : 0;
    }
    arrays.lengths[i] = arrays.last_length = length;
    arrays.pages *= length;
  }
}

}  // namespace

void add_kernel(std::int64_t key, int device, Kernel kernel) {
  const std::lock_guard<std::mutex> lock(mutex);
  kernels[{key, device}] = kernel;
}

void* handle_cuda(Frame* frame) {
  if (frame->describe(command_buffer_compatible)) return nullptr;
  Reader reader = frame->settings();
  XlaLaunch settings;
  ExpectedArrays expected;
  if (!reader.take(settings) || !expected.read(reader, frame->arrays()) ||
      reader.left != (expected.is_double ? sizeof(Arguments<double>) : sizeof(Arguments<float>)))
    return frame->fail(invalid_argument, malformed_call);
  Arguments<double> argument;  // which has room for a recipe in either precision
  std::memcpy(&argument, reader.next, reader.left);

  Stacks stacks;
  if (const char* fault = frame->take_arrays(expected, stacks))
    return frame->fail(invalid_argument, fault);
  DeviceArrays& arrays = argument.arrays;
  for (int slot = 0; slot < expected.slots; ++slot)
    arrays.each[slot].address = reinterpret_cast<std::uintptr_t>(stacks[slot].data);
  if (expected.is_shard) set_batch_axes(arrays, settings, expected, stacks);

  const Runtime& runtime = *frame->runtime;
  if (runtime.header.size < sizeof runtime)
    return frame->fail(invalid_argument, "this XLA does not tell its device; upgrade JAX");
  Question<void*> stream(frame->context);
  Question<std::int32_t> device(frame->context);
  if (void* error = runtime.get_stream(&stream)) return error;
  if (void* error = runtime.get_device(&device)) return error;
  const Kernel kernel = find_kernel(settings.key, device.answer);
  static const Driver driver;
  if (!kernel.function || !driver.push || !driver.pop || !driver.launch)
    return frame->fail(invalid_argument,
                       "this process has not loaded the CUDA kernel; trace again");

  const auto blocks = unsigned((arrays.pages - 1) / settings.pages_per_block + 1);
  void *pointer = &argument, *popped;
  int status = driver.push(kernel.context);
  if (status == 0) {
    status = driver.launch(kernel.function, blocks, 1, 1, unsigned(settings.threads), 1, 1, 0,
                           stream.answer, &pointer, nullptr);
    driver.pop(&popped);
  }
  if (status == 0) return nullptr;
  const std::string message =
      "the CUDA kernel's launch failed with error " + std::to_string(status);
  return frame->fail(internal, message.c_str());
}

}  // namespace xla
