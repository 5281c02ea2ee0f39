// Launching on the caller's stream, and the sums that threads make together.
#pragma once

#include <cuda_runtime.h>

#include "../common/arguments.h"

namespace tfm {

constexpr int kWarp = 32;
constexpr unsigned kWholeWarp = 0xffffffffu;

inline int status_of(cudaError_t error) {
  if (error == cudaSuccess) return TFM_OK;
  cudaGetLastError();  // Or the next call would report it again.
  return TFM_DEVICE_ERROR + int(error);
}

// Every kernel loops over its tasks, so the grid may be smaller than their number. Its launch
// bounds ask for one resident block only, or nvcc spills registers to fit more.
template <class... Parameters, class... Arguments>
int launch(const tfm_context& context, void (*kernel)(Parameters...), int64_t tasks, int threads,
           Arguments... arguments) {
  int most_blocks = 0;
  const cudaError_t error =
      cudaDeviceGetAttribute(&most_blocks, cudaDevAttrMaxGridDimX, context.target);
  if (error != cudaSuccess) return status_of(error);
  cudaLaunchConfig_t config = {};
  config.gridDim = dim3(unsigned(lesser<int64_t>(tasks, most_blocks)));
  config.blockDim = dim3(unsigned(threads));
  config.stream = static_cast<cudaStream_t>(context.stream);
  return status_of(cudaLaunchKernelEx(&config, kernel, arguments...));
}

// False if the caller must come back with the workspace that the context now asks for.
inline bool has_workspace(tfm_context& context, int64_t bytes) {
  if (bytes == 0 || (context.workspace && context.workspace_bytes >= bytes)) return true;
  context.workspace_bytes = bytes;
  return false;
}

// Every lane gets the sum, added in a fixed order.
template <class T>
__device__ T warp_sum(T value) {
  for (int offset = kWarp / 2; offset > 0; offset /= 2) {
    value += __shfl_xor_sync(kWholeWarp, value, offset);
  }
  return value;
}

// Every thread gets the result. Like a barrier, this also publishes earlier writes.
template <class T, class Combine>
__device__ T block_reduce(T value, Combine combine) {
  __shared__ T of_warp[kWarp];
  for (int offset = kWarp / 2; offset > 0; offset /= 2) {
    value = combine(value, __shfl_xor_sync(kWholeWarp, value, offset));
  }
  if (threadIdx.x % kWarp == 0) of_warp[threadIdx.x / kWarp] = value;
  __syncthreads();
  value = of_warp[0];
  for (unsigned warp = 1; warp < blockDim.x / kWarp; ++warp) value = combine(value, of_warp[warp]);
  __syncthreads();
  return value;
}

template <class T>
__device__ T block_sum(T value) {
  return block_reduce(value, [](T a, T b) { return a + b; });
}

template <class T>
__device__ T block_max(T value) {
  return block_reduce(value, [](T a, T b) { return greater(a, b); });
}

// The step of a tiled product: each thread adds `Depth` outer products to its own 4 x 4 entries,
// which lie `Side` apart so that neighbouring threads read neighbouring banks.
constexpr int kPerThread = 4;

template <int Side, class T, int Depth, int Width>
__device__ void multiply_tiles(const T (&left)[Depth][Width], const T (&right)[Depth][Width],
                               T (&sums)[kPerThread][kPerThread]) {
  const int row = threadIdx.x / Side, column = threadIdx.x % Side;
#pragma unroll 4
  for (int k = 0; k < Depth; ++k) {
#pragma unroll
    for (int r = 0; r < kPerThread; ++r) {
#pragma unroll
      for (int c = 0; c < kPerThread; ++c) {
        sums[r][c] += left[k][row + r * Side] * right[k][column + c * Side];
      }
    }
  }
}

}  // namespace tfm
