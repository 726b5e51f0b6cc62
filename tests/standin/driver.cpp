// A stand-in for libcuda.so.1, with the calls that the launcher makes. It runs PTX on the host, at
// once and in host memory, so it shows nothing of ptxas, of real streams or of speed.
#include <dlfcn.h>

#include <cstdlib>
#include <mutex>

#include "decoder.h"

namespace standin {

enum Status {
  success = 0,
  invalid_value = 1,
  invalid_device = 101,
  invalid_context = 201,
  invalid_ptx = 218,
  not_found = 500,
  launch_failed = 719,
  not_supported = 801,
  capture_unsupported = 900,
};
constexpr int devices = 4, relaxed_capture = 2, static_shared_limit = 48 << 10;

// What the tests set and read. tests/standin/__init__.py has the same fields.
struct Controls {
  std::int64_t backwards, capturing, allocation_error;
  std::int64_t launches, other_calls, stream, device;
  Counts counts;
  char message[256];
};

struct Kernel {
  const Text text;
  const int device;
  Decoder decoder{text};
  std::vector<Instruction> program;
  std::size_t shared_bytes = 0;

  Kernel(const char* ptx, int device) : text(ptx), device(device) {
    for (const Statement& statement : text.statements) program.push_back(decoder.decode(statement));
    for (const Variable& variable : text.shared) {
      shared_bytes =
          (shared_bytes + variable.alignment - 1) / variable.alignment * variable.alignment;
      const int slot = decoder.slot(variable.name);
      decoder.initial[slot] = shared_bytes, shared_bytes += variable.bytes;
    }
    if (shared_bytes > static_shared_limit || text.local.size() > 1)
      throw std::runtime_error("too much shared memory, or more than one local depot");
  }

  void run(unsigned blocks, unsigned threads, const void* argument, Controls& controls) {
    struct alignas(16) Unit {
      char bytes[16];
    };
    std::vector<Unit> copy(text.parameter_bytes / sizeof(Unit) + 1);
    std::memcpy(copy.data(), argument, text.parameter_bytes);
    const Variable depot = text.local.empty() ? Variable{"depot", 1, 0} : text.local[0];
    const int id = decoder.slot("%tid.x"), index = decoder.slot("%ctaid.x");
    const int parameter = decoder.slot(text.parameter), local = decoder.slot(depot.name);
    for (unsigned b = 0; b < blocks; ++b) {
      Block block(shared_bytes, controls.counts);
      block.threads.reserve(threads);
      for (int t = 0; t < int(threads); ++t) {
        block.threads.push_back({block, t, decoder.initial, std::vector<char>(depot.bytes, -1)});
        Thread& thread = block.threads.back();
        thread.set(id, t), thread.set(index, b);
        thread.set(parameter, copy.data()), thread.set(local, thread.local.data());
      }
      block.run(program, controls.backwards);
    }
  }
};

int primary_contexts[devices] = {0, 1, 2, 3};
thread_local std::vector<int*> contexts;
thread_local int capture_mode = 0;
std::mutex mutex;

}  // namespace standin

using namespace standin;

extern "C" {

Controls standin_controls;

static int report(Status status, const std::exception& error) {
  std::strncpy(standin_controls.message, error.what(), sizeof standin_controls.message - 1);
  return status;
}

// The calls that need a context, and that a graph's capture forbids.
static int admit() {
  ++standin_controls.other_calls;
  if (contexts.empty()) return invalid_context;
  return standin_controls.capturing && capture_mode != relaxed_capture ? capture_unsupported
                                                                       : success;
}

int cuInit(unsigned) { return success; }
int cuDriverGetVersion(int* version) { return *version = 13000, success; }
int cuGetExportTable(const void** table, const void*) { return *table = nullptr, not_supported; }
int cuDeviceGet(int* device, int ordinal) {
  return *device = ordinal, ordinal < devices ? success : invalid_device;
}

// Compute capability 8.1, which no NVRTC knows, so that the launcher sends PTX.
int cuDeviceGetAttribute(int* value, int attribute, int) {
  constexpr int major = 75, minor = 76;
  *value = attribute == major ? 8 : 1;
  return attribute == major || attribute == minor ? success : invalid_value;
}

int cuDevicePrimaryCtxRetain(int** context, int device) {
  return *context = primary_contexts + device, success;
}
int cuCtxPushCurrent_v2(int* context) { return contexts.push_back(context), success; }
int cuCtxPopCurrent_v2(int** context) {
  if (contexts.empty()) return invalid_context;
  return *context = contexts.back(), contexts.pop_back(), success;
}
int cuThreadExchangeStreamCaptureMode(int* mode) { return std::swap(*mode, capture_mode), success; }

int cuStreamCreate(void** stream, unsigned) { return *stream = &mutex, admit(); }
int cuStreamDestroy_v2(void*) { return admit(); }
int cuStreamSynchronize(void*) { return admit(); }

int cuMemAlloc_v2(void** memory, std::size_t bytes) {
  if (standin_controls.allocation_error) return int(standin_controls.allocation_error);
  return *memory = std::malloc(bytes), admit();
}
int cuMemFree_v2(void* memory) { return std::free(memory), admit(); }
int cuMemcpyHtoDAsync_v2(void* to, const void* from, std::size_t bytes, void*) {
  return std::memcpy(to, from, bytes), admit();
}
int cuMemcpyDtoHAsync_v2(void* to, const void* from, std::size_t bytes, void*) {
  return std::memcpy(to, from, bytes), admit();
}

int cuModuleLoadData(Kernel** module, const char* image) try {
  if (const int status = admit()) return status;
  return *module = new Kernel(image, *contexts.back()), success;
} catch (const std::exception& error) {
  return report(invalid_ptx, error);
}

int cuModuleGetFunction(Kernel** function, Kernel* module, const char* name) {
  return *function = module, module->text.entry == name ? success : not_found;
}

int cuLaunchKernel(Kernel* kernel, unsigned blocks, unsigned grid_y, unsigned grid_z,
                   unsigned threads, unsigned block_y, unsigned block_z, unsigned shared,
                   void* stream, void** arguments, void** extra) try {
  if (contexts.empty() || *contexts.back() != kernel->device) return invalid_context;
  if (grid_y * grid_z * block_y * block_z != 1 || shared || extra || threads % warp_size)
    return not_supported;
  if (blocks == 0 || threads > kernel->text.max_threads) return invalid_value;
  const std::lock_guard<std::mutex> lock(mutex);
  Controls& controls = standin_controls;
  ++controls.launches, controls.stream = std::int64_t(stream), controls.device = kernel->device;
  return kernel->run(blocks, threads, arguments[0], controls), success;
} catch (const std::exception& error) {
  return report(launch_failed, error);
}

// cuda-bindings finds every function through this one, by its name without the version.
int cuGetProcAddress_v2(const char* name, void** function, int, std::uint64_t, int* missing) {
  static void* self = dlopen("libcuda.so.1", RTLD_NOW);
  *function = dlsym(self, (std::string(name) + "_v2").c_str());
  if (!*function) *function = dlsym(self, name);
  if (missing) *missing = !*function;
  return success;
}

}  // extern "C"
