// A stand-in for libcuda.so.1, with the calls that the launcher makes. It runs PTX on the host and
// in host memory, so it shows nothing of ptxas or of speed.
//
// Work on a stream that this driver has created waits until that stream is synchronised. Any other
// stream is taken for a framework's, which orders its own work, and so runs at once.
#include "driver.h"

#include <dlfcn.h>

#include <cstdlib>
#include <utility>

#include "kernel.h"

namespace standin {

int primary_contexts[devices] = {0, 1, 2, 3};
thread_local std::vector<int*> contexts;
thread_local int capture_mode = 0;
thread_local std::vector<Region> declared;  // for this thread's next launch
std::recursive_mutex mutex;
std::map<void*, std::vector<Work>> streams;
std::map<void*, Allocation> allocations;

}  // namespace standin

using namespace standin;

extern "C" {

Controls standin_controls;

// A framework's array, which the next launch may read or write.
void standin_declare(Bits start, Bits bytes, bool writable) {
  declared.push_back({start, bytes, writable});
}

static int report(Status status, const std::exception& error) {
  std::strncpy(standin_controls.message, error.what(), sizeof standin_controls.message - 1);
  return status;
}

// For the calls that need a context, and that a graph's capture forbids.
static int check_call() {
  ++standin_controls.other_calls;
  if (contexts.empty()) return invalid_context;
  const bool forbidden = standin_controls.capturing && capture_mode != relaxed_capture;
  return forbidden ? capture_unsupported : success;
}

static int perform(const Work& work) try {
  work();
  return success;
} catch (const std::exception& error) {
  return report(launch_failed, error);
}

int cuInit(unsigned) { return success; }

int cuDriverGetVersion(int* version) {
  *version = 13000;
  return success;
}

int cuGetErrorName(int, const char** name) {
  *name = "an error of the stand-in";
  return success;
}

int cuGetErrorString(int, const char** text) {
  *text = standin_controls.message;
  return success;
}

int cuGetExportTable(const void** table, const void*) {
  *table = nullptr;
  return not_supported;
}

int cuDeviceGet(int* device, int ordinal) {
  *device = ordinal;
  return ordinal < devices ? success : invalid_device;
}

// Compute capability 8.1, which no NVRTC knows, so that the launcher sends PTX.
int cuDeviceGetAttribute(int* value, int attribute, int) {
  constexpr int major = 75, minor = 76;
  *value = attribute == major ? 8 : 1;
  return attribute == major || attribute == minor ? success : invalid_value;
}

int cuDevicePrimaryCtxRetain(int** context, int device) {
  *context = primary_contexts + device;
  return success;
}

int cuCtxPushCurrent_v2(int* context) {
  contexts.push_back(context);
  return success;
}

int cuCtxPopCurrent_v2(int** context) {
  if (contexts.empty()) return invalid_context;
  *context = contexts.back();
  contexts.pop_back();
  return success;
}

int cuThreadExchangeStreamCaptureMode(int* mode) {
  std::swap(*mode, capture_mode);
  return success;
}

int cuStreamCreate(void** stream, unsigned) {
  if (const int status = check_call()) return status;
  const Lock lock(mutex);
  *stream = new char;
  streams[*stream] = {};
  return success;
}

// Work that nobody has waited for is dropped, as nobody could rely on it.
int cuStreamDestroy_v2(char* stream) {
  const Lock lock(mutex);
  if (!streams.erase(stream)) return invalid_handle;
  delete stream;
  return check_call();
}

int cuStreamSynchronize(void* stream) {
  if (const int status = check_call()) return status;
  const Lock lock(mutex);
  if (!streams.count(stream)) return success;
  for (const Work& work : std::exchange(streams[stream], {}))
    if (const int status = perform(work)) return status;
  return success;
}

// Memory starts as NaN.
int cuMemAlloc_v2(void** memory, std::size_t bytes) {
  if (standin_controls.allocation_error) return int(standin_controls.allocation_error);
  if (const int status = check_call()) return status;
  const Lock lock(mutex);
  *memory = std::memset(std::aligned_alloc(256, bytes + -bytes % 256), -1, bytes);
  allocations[*memory] = {bytes, *contexts.back()};
  return success;
}

int cuMemFree_v2(void* memory) {
  const Lock lock(mutex);
  if (!allocations.erase(memory)) return invalid_value;
  std::free(memory);
  return check_call();
}

// As with the real driver, pageable memory has been read when this returns.
int cuMemcpyHtoDAsync_v2(void* to, const char* from, std::size_t bytes, void* stream) {
  if (const int status = check_call()) return status;
  const std::string staged(from, bytes);
  return submit(stream, [=] { std::memcpy(to, staged.data(), bytes); });
}

int cuMemcpyDtoHAsync_v2(void* to, const void* from, std::size_t bytes, void* stream) {
  if (const int status = check_call()) return status;
  return submit(stream, [=] { std::memcpy(to, from, bytes); });
}

int cuModuleLoadData(Kernel** module, const char* image) try {
  if (const int status = check_call()) return status;
  *module = new Kernel(image, *contexts.back());
  return success;
} catch (const std::exception& error) {
  return report(invalid_ptx, error);
}

// The kernel stays, as work that waits on a stream may need it.
int cuModuleUnload(Kernel*) { return success; }

int cuModuleGetFunction(Kernel** function, Kernel* module, const char* name) {
  *function = module;
  return module->text.entry == name ? success : not_found;
}

int cuLaunchKernel(Kernel* kernel, unsigned blocks, unsigned grid_y, unsigned grid_z,
                   unsigned threads, unsigned block_y, unsigned block_z, unsigned shared,
                   void* stream, void** arguments, void** extra) {
  std::vector<Region> regions = std::exchange(declared, {});
  if (contexts.empty() || *contexts.back() != kernel->device) return invalid_context;
  if (grid_y * grid_z * block_y * block_z != 1 || shared || extra) return not_supported;
  if (blocks == 0 || blocks >> 31 || threads > kernel->text.max_threads) return invalid_value;
  const Lock lock(mutex);
  Controls& controls = standin_controls;
  ++controls.launches;
  controls.stream = std::int64_t(stream);
  controls.device = kernel->device;
  controls.blocks = blocks;
  controls.threads = threads;
  if (controls.skipping) return success;

  for (const auto& [start, allocation] : allocations)
    if (allocation.device == kernel->device)
      regions.push_back({Bits(start), allocation.bytes, true});
  for (const auto& [_, table] : kernel->text.tables)
    regions.push_back({Bits(table.data()), table.size(), false});
  struct alignas(16) Unit {
    char bytes[16];
  };
  const auto at = offsets(kernel->text.parameters);
  const std::size_t bytes = at.back();
  std::vector<Unit> parameter(bytes / sizeof(Unit) + 1);
  for (std::size_t i = 0; i + 1 < at.size(); ++i)
    std::memcpy(reinterpret_cast<char*>(parameter.data()) + at[i], arguments[i],
                kernel->text.parameters[i].bytes);
  const Grid grid{controls.last_block_only ? blocks - 1 : 0, blocks, threads};
  return submit(stream, [=, &controls] {
    const Region copy{Bits(parameter.data()), bytes, false};
    kernel->run(
        grid, {regions, copy, controls.counts, bool(controls.backwards), bool(controls.counting)});
  });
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

int standin::submit(void* stream, const Work& work) {
  const Lock lock(mutex);
  const auto own = streams.find(stream);
  if (own == streams.end()) return perform(work);
  own->second.push_back(work);
  return success;
}
