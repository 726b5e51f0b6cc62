// The CUDA kernels as a handler of XLA's. Python compiles and loads them, and this launches them
// through the driver, so that the build needs nothing of CUDA.
#include <dlfcn.h>

#include <cstring>
#include <map>
#include <mutex>
#include <string>

#include "bindings/xla.h"
#include "contract/cuda.h"
#include "cpu/launch.h"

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

}  // namespace

void add_kernel(std::int64_t key, int device, Kernel kernel) {
  const std::lock_guard<std::mutex> lock(mutex);
  kernels[{key, device}] = kernel;
}

void* handle_cuda(Frame* frame) {
  if (frame->describe(command_buffer_compatible)) return nullptr;
  const Text& text = *frame->attributes.texts[0];
  XlaLaunch settings;
  Arguments<double> argument;  // which has room for a recipe in either precision
  const std::size_t length = text.length - sizeof settings;
  if (text.length < sizeof settings + sizeof argument.arrays || length > sizeof argument)
    return frame->fail(invalid_argument, malformed_call);
  std::memcpy(&settings, text.start, sizeof settings);
  std::memcpy(&argument, text.start + sizeof settings, length);

  DeviceArrays& arrays = argument.arrays;
  std::int64_t next = 0;
  for (DeviceArray& array : arrays.each)
    if (array.address) array.address = reinterpret_cast<std::uintptr_t>(frame->buffer(next++).data);
  if (settings.is_shard) {
    const Buffer& first = frame->buffer(0);
    arrays.pages = 1;
    for (std::int64_t axis = 0; axis < first.rank - 2; ++axis) arrays.pages *= first.shape[axis];
    arrays.lengths[0] = arrays.last_length = arrays.pages;
  }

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
