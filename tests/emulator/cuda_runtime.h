// Stands in for CUDA's header, so that the host compiler builds csrc/cuda as it is.
//
// Each GPU thread is a fiber. A warp runs until it meets a barrier before the next warp starts, so
// a missing barrier shows as a wrong answer. Blocks run one after another, and so can all keep
// their shared memory in the same static variables.
#pragma once

#include <stdint.h>
#include <string.h>

#include <functional>

#define __host__
#define __device__
#define __global__
#define __shared__ static
#define __launch_bounds__(...)

#define CUDART_VERSION 13000
#define TFM_ARCHITECTURES 8.0 / 9.0

// Small, so that small tests cross the edges between blocks of time.
#define TFM_BLOCK_BYTES 8192

struct dim3 {
  unsigned x, y, z;
  dim3(unsigned x = 1, unsigned y = 1, unsigned z = 1) : x(x), y(y), z(z) {}
};

extern dim3 threadIdx, blockIdx, blockDim, gridDim;

enum cudaError_t {
  cudaSuccess = 0,
  cudaErrorInvalidConfiguration = 9,
  cudaErrorInvalidDevice = 101,
  cudaErrorDiverged = 999
};
enum cudaDeviceAttr { cudaDevAttrMaxGridDimX };
using cudaStream_t = struct Stream*;

struct cudaDeviceProp {
  char name[256];
};

struct cudaFuncAttributes {};

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  cudaStream_t stream;
};

cudaError_t cudaGetDevice(int* device);
cudaError_t cudaSetDevice(int device);
cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int device);
cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int device);
const char* cudaGetErrorString(cudaError_t error);
inline cudaError_t cudaGetLastError() { return cudaSuccess; }

namespace emulator {

cudaError_t load_kernel();

cudaError_t run_grid(const cudaLaunchConfig_t& config, const std::function<void()>& kernel);

// Waits for the whole warp, and returns what each of its lanes offered.
const uint64_t* exchange(uint64_t offered);

}  // namespace emulator

template <class... Parameters, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               Arguments... arguments) {
  return emulator::run_grid(*config, [&] { kernel(arguments...); });
}

template <class Kernel>
cudaError_t cudaFuncGetAttributes(cudaFuncAttributes*, Kernel*) {
  return emulator::load_kernel();
}

void __syncthreads();

template <class T>
T __shfl_xor_sync(unsigned, T value, int offset) {
  uint64_t bits = 0;
  memcpy(&bits, &value, sizeof value);
  memcpy(&value, emulator::exchange(bits) + (threadIdx.x % 32 ^ offset), sizeof value);
  return value;
}

inline unsigned __ballot_sync(unsigned, bool vote) {
  const uint64_t* votes = emulator::exchange(vote);
  unsigned mask = 0;
  for (int lane = 0; lane < 32; ++lane) mask |= unsigned(votes[lane]) << lane;
  return mask;
}

inline int __popc(unsigned mask) { return __builtin_popcount(mask); }
