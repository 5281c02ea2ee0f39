// The fused projected covariance: fibre sums over a block of time, small enough for the GPU's
// second-level cache, then their outer products. The whole series' sums never exist at once.
#pragma once

#include "fibre_sum.cuh"

#ifndef TFM_BLOCK_BYTES
#define TFM_BLOCK_BYTES (32 << 20)
#endif

namespace tfm {

constexpr int kScatterSide = 8, kScatterTile = kScatterSide * kPerThread, kScatterDepth = 16;
constexpr int kScatterThreads = kScatterSide * kScatterSide;
constexpr int64_t kBusyBlocks = 1024;  // About enough to occupy a large GPU.
constexpr int kAddThreads = 256;

__host__ __device__ inline int64_t lower_tiles(int64_t size) {
  return ceil_div(size, kScatterTile) * (ceil_div(size, kScatterTile) + 1) / 2;
}

// out[matrix, part] (+)= y' y over that part of the times, for y of (matrices, times, size).
template <class T>
__global__ void __launch_bounds__(kScatterThreads, 1)
    scatter_kernel(const T* y, int64_t matrices, int64_t times, int64_t size, int64_t parts,
                   bool accumulate, T* out) {
  __shared__ T left[kScatterDepth][kScatterTile], right[kScatterDepth][kScatterTile];
  const int64_t tiles = lower_tiles(size), span = ceil_div(times, parts);
  for (int64_t task = blockIdx.x; task < matrices * parts * tiles; task += gridDim.x) {
    int64_t tile_row = 0, tile_column = task % tiles;
    while (tile_column > tile_row) tile_column -= ++tile_row;
    const int64_t first_row = tile_row * kScatterTile, first_column = tile_column * kScatterTile;
    const int64_t result = task / tiles, begin = result % parts * span;
    const int64_t end = lesser(begin + span, times);
    const T* const rows = y + result / parts * times * size;

    T sums[kPerThread][kPerThread] = {};
    for (int64_t first = begin; first < end; first += kScatterDepth) {
      for (int e = threadIdx.x; e < kScatterDepth * kScatterTile; e += kScatterThreads) {
        const int k = e / kScatterTile, i = e % kScatterTile;
        const int64_t t = first + k;
        left[k][i] = t < end && first_row + i < size ? rows[t * size + first_row + i] : 0;
        right[k][i] = t < end && first_column + i < size ? rows[t * size + first_column + i] : 0;
      }
      __syncthreads();
      multiply_tiles<kScatterSide>(left, right, sums);
      __syncthreads();
    }

    T* const matrix = out + result * size * size;
#pragma unroll
    for (int e = 0; e < kPerThread * kPerThread; ++e) {
      const int r = e / kPerThread, c = e % kPerThread;
      const int64_t i = first_row + threadIdx.x / kScatterSide + r * kScatterSide;
      const int64_t j = first_column + threadIdx.x % kScatterSide + c * kScatterSide;
      if (i < size && j <= i) {
        const T sum = sums[r][c] + (accumulate ? matrix[i * size + j] : 0);
        matrix[i * size + j] = matrix[j * size + i] = sum;
      }
    }
  }
}

// Adds each matrix's parts in order. Atomics would let the order, and so the result, vary.
template <class T>
__global__ void __launch_bounds__(kAddThreads, 1)
    add_parts_kernel(const T* partial, int64_t matrices, int64_t parts, int64_t entries, T* out) {
  for (int64_t e = int64_t(blockIdx.x) * kAddThreads + threadIdx.x; e < matrices * entries;
       e += int64_t(gridDim.x) * kAddThreads) {
    const T* const first = partial + e / entries * parts * entries + e % entries;
    T sum = 0;
    for (int64_t part = 0; part < parts; ++part) sum += first[part * entries];
    out[e] = sum;
  }
}

template <class T>
int projected_scatter(tfm_context& context, const Fibres<T>& all, T* out) {
  const tfm_shape& s = all.shape;
  const int64_t matrices = s.members * s.samples, entries = s.size * s.size;
  const int64_t fitting = TFM_BLOCK_BYTES / (matrices * s.size * int64_t(sizeof(T)));
  const int64_t step = lesser(s.times, greater<int64_t>(fitting, 2 * kScatterDepth));
  // A few small matrices would leave the GPU idle, so their time is shared out too.
  const int64_t tiles = matrices * lower_tiles(s.size);
  const int64_t parts = greater<int64_t>(lesser(kBusyBlocks / tiles, step / kScatterDepth), 1);
  const int64_t y_elements = matrices * step * s.size;
  const int64_t partial_elements = parts > 1 ? matrices * parts * entries : 0;
  if (!has_workspace(context, (y_elements + partial_elements) * sizeof(T))) {
    return TFM_NEEDS_WORKSPACE;
  }
  T* const y = static_cast<T*>(context.workspace);
  T* const partial = parts > 1 ? y + y_elements : out;

  for (int64_t t = 0; t < s.times; t += step) {
    Fibres<T> block = all;
    block.x += t * all.cells();
    block.shape.times = lesser(step, s.times - t);
    if (const int status = sum_fibres(context, block, y)) return status;
    if (const int status = launch(context, scatter_kernel<T>, tiles * parts, kScatterThreads, y,
                                  matrices, block.shape.times, s.size, parts, t > 0, partial)) {
      return status;
    }
  }
  if (parts == 1) return TFM_OK;
  return launch(context, add_parts_kernel<T>, ceil_div(matrices * entries, kAddThreads),
                kAddThreads, partial, matrices, parts, entries, out);
}

}  // namespace tfm
