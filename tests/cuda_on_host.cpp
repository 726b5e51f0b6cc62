// Runs kernels/cuda.cu on the CPU: a thread for each CUDA thread, and one block
// after another.
#include <pthread.h>

#include <cstring>
#include <thread>
#include <vector>

static thread_local struct {
  unsigned x;
} threadIdx, blockIdx;
static pthread_barrier_t barrier;

#define __global__
#define __grid_constant__
#define __launch_bounds__(threads)
#define __shared__ static
#define __syncthreads() pthread_barrier_wait(&barrier)

#include "cuda.cu"

extern "C" int launch(unsigned blocks, unsigned threads, const void *argument,
                      unsigned bytes) {
  Arguments arguments;
  if (bytes != sizeof arguments)
    return 1;
  std::memcpy(&arguments, argument, bytes);
  pthread_barrier_init(&barrier, nullptr, threads);
  std::vector<std::thread> block;
  for (unsigned thread = 0; thread < threads; ++thread)
    block.emplace_back([&, thread] {
      threadIdx.x = thread;
      for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
        batched_expm(arguments);
        __syncthreads();
      }
    });
  for (std::thread &thread : block)
    thread.join();
  return pthread_barrier_destroy(&barrier);
}
void spend(double) {}
