// A few eigenvalues or eigenvectors of many small symmetric matrices, one block a matrix.
#pragma once

#include "../common/inverse_iteration.h"
#include "tridiagonal.cuh"

namespace tfm {

constexpr int kMostVectors = 32;
constexpr int64_t kEigenWorkspaceBytes = 128 << 20;

template <class T>
__global__ void __launch_bounds__(kLargestMatrix, 1)
    eigenvalue_kernel(const T* matrices, int64_t batch, int n, int count, int step, T* workspace,
                      T* out) {
  __shared__ T small[kSharedMatrix<T> * kSharedMatrix<T>];
  __shared__ Tridiagonal<T> t;
  T* const a = n <= kSharedMatrix<T> ? small : workspace + int64_t(blockIdx.x) * n * n;
  for (int64_t b = blockIdx.x; b < batch; b += gridDim.x) {
    const T scale = load_symmetric(matrices + b * n * n, n, a);
    const T bound = tridiagonalize(n, a, t);
    for (int k = threadIdx.x / kWarp; k < count; k += blockDim.x / kWarp) {
      const T value = multisect(n, t, k * step);
      if (threadIdx.x % kWarp == 0) out[b * count + k] = value * bound * scale;
    }
  }
}

__host__ __device__ inline int64_t eigenvector_doubles(int64_t n, int64_t count) {
  return (count + kInverseIterationRows + (n > kSharedMatrix<double> ? n : 0)) * n;
}

// In double precision whatever the dtype, as on the CPU.
template <class T>
__global__ void __launch_bounds__(kLargestMatrix, 1)
    eigenvector_kernel(const T* matrices, int64_t batch, int n, int count, double* workspace,
                       T* out) {
  __shared__ double small[kSharedMatrix<double> * kSharedMatrix<double>], values[kMostVectors];
  __shared__ Tridiagonal<double> t;
  double* const vectors = workspace + blockIdx.x * eigenvector_doubles(n, count);
  double* const scratch = vectors + count * n;
  double* const a = n <= kSharedMatrix<double> ? small : scratch + kInverseIterationRows * n;
  const int lane = threadIdx.x % kWarp, warp = threadIdx.x / kWarp, warps = blockDim.x / kWarp;

  for (int64_t b = blockIdx.x; b < batch; b += gridDim.x) {
    const double poison = 0 * load_symmetric(matrices + b * n * n, n, a);
    tridiagonalize(n, a, t);
    for (int k = warp; k < count; k += warps) {
      const double value = multisect(n, t, k);
      if (lane == 0) values[k] = value;
    }
    __syncthreads();
    if (threadIdx.x == 0)
      inverse_iteration(n, t.diagonal, t.off, count, values, vectors, n, scratch);
    __syncthreads();
    for (int k = warp; k < count; k += warps) {
      double* const z = vectors + k * n;
      for (int m = 1; m < n; ++m) {
        double overlap = 0;
        for (int j = lane; j < m; j += kWarp) overlap += a[m * n + j] * z[j];
        const double along = t.betas[m] * warp_sum(overlap);
        for (int j = lane; j < m; j += kWarp) z[j] -= along * a[m * n + j];
      }
    }
    __syncthreads();
    for (int k = 0; k < count && int(threadIdx.x) < n; ++k) {
      const double* const z = vectors + k * n;
      out[(b * n + threadIdx.x) * count + k] = T(orientation(n, z) * z[threadIdx.x] + poison);
    }
  }
}

// Each block has its own workspace, so their number is what bounds it.
inline int64_t eigen_blocks(int64_t batch, int64_t bytes_each) {
  return bytes_each ? lesser(batch, kEigenWorkspaceBytes / bytes_each) : batch;
}

template <class T>
int eigenvalues(tfm_context& context, const T* matrices, int64_t batch, int64_t n, int64_t count,
                int64_t step, T* out) {
  if (n > kLargestMatrix || count > kLargestMatrix) return TFM_OUT_OF_REACH;
  const int64_t bytes_each = n > kSharedMatrix<T> ? n * n * sizeof(T) : 0;
  const int64_t blocks = eigen_blocks(batch, bytes_each);
  if (!has_workspace(context, blocks * bytes_each)) return TFM_NEEDS_WORKSPACE;
  return launch(context, eigenvalue_kernel<T>, blocks, int(round_up(n, kWarp)), matrices, batch,
                int(n), int(count), int(step), static_cast<T*>(context.workspace), out);
}

template <class T>
int eigenvectors(tfm_context& context, const T* matrices, int64_t batch, int64_t n, int64_t count,
                 T* out) {
  if (n > kLargestMatrix || count > kMostVectors) return TFM_OUT_OF_REACH;
  const int64_t bytes_each = eigenvector_doubles(n, count) * sizeof(double);
  const int64_t blocks = eigen_blocks(batch, bytes_each);
  if (!has_workspace(context, blocks * bytes_each)) return TFM_NEEDS_WORKSPACE;
  return launch(context, eigenvector_kernel<T>, blocks, int(round_up(n, kWarp)), matrices, batch,
                int(n), int(count), static_cast<double*>(context.workspace), out);
}

}  // namespace tfm
