// The documented calls of the CUDA runtime that CuPy makes, on top of the stand-in driver. The two
// interfaces number their errors alike.
#include <cuda_runtime_api.h>

#include <cstdlib>
#include <cstring>
#include <set>
#include <utility>

#include "driver.h"

using namespace standin;

namespace {

// Both are used while the process ends, so neither is ever destroyed.
auto& pinned = *new std::map<void*, Allocation>;
auto& capturing = *new std::set<void*>;  // streams

using Graph = std::vector<Work>;  // what was left on a stream when its capture ended

// A thread starts in the primary context of device 0.
int*& context() {
  if (contexts.empty()) contexts.push_back(primary_contexts);
  return contexts.back();
}

const Allocation* holder(const std::map<void*, Allocation>& among, const void* address) {
  auto found = among.upper_bound(const_cast<void*>(address));
  if (found == among.begin()) return nullptr;
  --found;
  return Bits(address) - Bits(found->first) < found->second.bytes ? &found->second : nullptr;
}

bool is_pageable(const void* x) { return !holder(allocations, x) && !holder(pinned, x); }

// Makes a call of the driver as the runtime does: in the thread's context, and one at a time.
template <class Call>
cudaError_t in_context(Call call) {
  const Lock lock(mutex);
  context();
  return cudaError_t(call());
}

template <class T, class Value>
cudaError_t answer(T* out, Value value) {
  *out = T(value);
  return cudaSuccess;
}

}  // namespace

// Errors, versions and devices.

const char* cudaGetErrorName(cudaError_t) { return "an error of the stand-in"; }
const char* cudaGetErrorString(cudaError_t) { return standin_controls.message; }
cudaError_t cudaGetLastError() { return cudaSuccess; }
cudaError_t cudaDriverGetVersion(int* version) { return answer(version, 13000); }
cudaError_t cudaRuntimeGetVersion(int* version) { return answer(version, CUDART_VERSION); }
cudaError_t cudaGetDeviceCount(int* count) { return answer(count, devices); }
cudaError_t cudaGetDevice(int* device) { return answer(device, *context()); }
cudaError_t cudaDeviceCanAccessPeer(int* can, int, int) { return answer(can, false); }

cudaError_t cudaSetDevice(int device) {
  if (device < 0 || device >= devices) return cudaErrorInvalidDevice;
  return answer(&context(), primary_contexts + device);
}

// CuPy hands the compute capability to NVRTC as it is, so this says 8.0. All else is 0.
cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int) {
  return answer(value, attribute == cudaDevAttrComputeCapabilityMajor ? 8 : 0);
}

// Streams. The driver does not order any against the default stream, so none may be blocking.

cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned flags) {
  if (flags != cudaStreamNonBlocking) return cudaErrorNotSupported;
  return in_context([=] { return cuStreamCreate(reinterpret_cast<void**>(stream), flags); });
}

cudaError_t cudaStreamCreateWithPriority(cudaStream_t* stream, unsigned flags, int) {
  return cudaStreamCreateWithFlags(stream, flags);
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  return in_context(
      [=] { return capturing.count(stream) ? capture_unsupported : cuStreamSynchronize(stream); });
}

cudaError_t cudaStreamDestroy(cudaStream_t stream) {
  if (const cudaError_t error = cudaStreamSynchronize(stream)) return error;
  return in_context([=] { return cuStreamDestroy_v2(reinterpret_cast<char*>(stream)); });
}

cudaError_t cudaDeviceSynchronize() {
  const Lock lock(mutex);
  for (const auto& [stream, _] : streams)
    if (const cudaError_t error = cudaStreamSynchronize(cudaStream_t(stream))) return error;
  return cudaSuccess;
}

// An event is the stream on which it was recorded.

struct CUevent_st {
  cudaStream_t stream;
};

cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned) {
  return answer(event, new CUevent_st{});
}

cudaError_t cudaEventDestroy(cudaEvent_t event) {
  delete event;
  return cudaSuccess;
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  return answer(&event->stream, stream);
}

cudaError_t cudaEventSynchronize(cudaEvent_t event) { return cudaStreamSynchronize(event->stream); }

cudaError_t cudaEventQuery(cudaEvent_t event) {
  const Lock lock(mutex);
  const auto found = streams.find(event->stream);
  return found == streams.end() || found->second.empty() ? cudaSuccess : cudaErrorNotReady;
}

// Graphs.

struct CUgraph_st : Graph {};
struct CUgraphExec_st : Graph {};

cudaError_t cudaStreamIsCapturing(cudaStream_t stream, cudaStreamCaptureStatus* status) {
  const Lock lock(mutex);
  return answer(status, capturing.count(stream) ? cudaStreamCaptureStatusActive
                                                : cudaStreamCaptureStatusNone);
}

cudaError_t cudaStreamBeginCapture(cudaStream_t stream, cudaStreamCaptureMode) {
  const Lock lock(mutex);
  if (const cudaError_t error = cudaStreamSynchronize(stream)) return error;
  capturing.insert(stream);
  return cudaSuccess;
}

cudaError_t cudaStreamEndCapture(cudaStream_t stream, cudaGraph_t* graph) {
  const Lock lock(mutex);
  if (!capturing.erase(stream)) return cudaErrorIllegalState;
  return answer(graph, new CUgraph_st{std::exchange(streams.at(stream), {})});
}

cudaError_t cudaGraphInstantiate(cudaGraphExec_t* ready, cudaGraph_t graph, unsigned long long) {
  return answer(ready, new CUgraphExec_st{*graph});
}

cudaError_t cudaGraphLaunch(cudaGraphExec_t graph, cudaStream_t stream) {
  for (const Work& work : *graph)
    if (const int error = submit(stream, work)) return cudaError_t(error);
  return cudaSuccess;
}

cudaError_t cudaGraphDestroy(cudaGraph_t graph) {
  delete graph;
  return cudaSuccess;
}

cudaError_t cudaGraphExecDestroy(cudaGraphExec_t graph) {
  delete graph;
  return cudaSuccess;
}

// Memory.

cudaError_t cudaMemGetInfo(size_t* free, size_t* total) { return answer(free, *total = 1ul << 32); }

cudaError_t cudaMalloc(void** memory, size_t bytes) {
  return in_context([=] { return cuMemAlloc_v2(memory, bytes); });
}

cudaError_t cudaFree(void* memory) {
  if (const cudaError_t error = cudaDeviceSynchronize()) return error;
  return in_context([=] { return memory ? cuMemFree_v2(memory) : success; });
}

cudaError_t cudaHostAlloc(void** memory, size_t bytes, unsigned) {
  const Lock lock(mutex);
  *memory = std::malloc(bytes);
  pinned[*memory] = {bytes, *context()};
  return cudaSuccess;
}

cudaError_t cudaFreeHost(void* memory) {
  const Lock lock(mutex);
  pinned.erase(memory);
  std::free(memory);
  return cudaSuccess;
}

cudaError_t cudaPointerGetAttributes(cudaPointerAttributes* attributes, const void* address) {
  const Lock lock(mutex);
  *attributes = {};
  if (const Allocation* allocation = holder(allocations, address)) {
    attributes->type = cudaMemoryTypeDevice;
    attributes->device = allocation->device;
    attributes->devicePointer = const_cast<void*>(address);
  } else if (holder(pinned, address)) {
    attributes->type = cudaMemoryTypeHost;
    attributes->hostPointer = const_cast<void*>(address);
  }
  return cudaSuccess;
}

cudaError_t cudaMemsetAsync(void* memory, int value, size_t bytes, cudaStream_t stream) {
  return cudaError_t(submit(stream, [=] { std::memset(memory, value, bytes); }));
}

cudaError_t cudaMemset(void* memory, int value, size_t bytes) {
  return cudaMemsetAsync(memory, value, bytes, nullptr);
}

// Pageable memory has been read, or written, when this returns.
cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t bytes, cudaMemcpyKind,
                            cudaStream_t stream) {
  return in_context([=]() -> int {
    if (is_pageable(from))
      return cuMemcpyHtoDAsync_v2(to, static_cast<const char*>(from), bytes, stream);
    submit(stream, [=] { std::memmove(to, from, bytes); });
    return is_pageable(to) ? cudaStreamSynchronize(stream) : cudaSuccess;
  });
}

cudaError_t cudaMemcpy(void* to, const void* from, size_t bytes, cudaMemcpyKind kind) {
  return cudaMemcpyAsync(to, from, bytes, kind, nullptr);
}
