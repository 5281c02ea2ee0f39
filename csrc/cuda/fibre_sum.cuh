// Weighted sums of centred fibres, read in place whichever the mode. A column is a (time, row).
#pragma once

#include "launch.cuh"

namespace tfm {

constexpr int kSumSide = 16, kSumTile = kSumSide * kPerThread, kSumDepth = 16;
constexpr int kSumThreads = kSumSide * kSumSide;
constexpr int kMostDirectSamples = 4;

// `shape.times` is the stretch of time at hand, which `member_stride` may exceed.
template <class T>
struct Fibres {
  tfm_shape shape;
  int64_t member_stride;
  const T *x, *center, *weights;

  __host__ __device__ int64_t count() const { return shape.outer * shape.inner; }
  __host__ __device__ int64_t cells() const { return count() * shape.size; }
  __host__ __device__ int64_t columns() const { return shape.times * shape.size; }

  // Where a column starts in `center`, and in `x`.
  __device__ int64_t center_offset(int64_t member, int64_t column) const {
    return member * cells() + column % shape.size * shape.inner;
  }
  __device__ int64_t x_offset(int64_t member, int64_t column) const {
    return member * member_stride + column / shape.size * cells() +
           column % shape.size * shape.inner;
  }
  __device__ int64_t fibre_offset(int64_t fibre) const {
    return fibre / shape.inner * shape.size * shape.inner + fibre % shape.inner;
  }
};

// Many samples: a tiled product, (samples, fibres) by (fibres, columns), centred as it is loaded.
template <class T>
__global__ void __launch_bounds__(kSumThreads, 1) tiled_sum_kernel(Fibres<T> f, T* out) {
  __shared__ T weights[kSumDepth][kSumTile + 1], data[kSumDepth][kSumTile + 1];
  __shared__ int64_t x_offsets[kSumTile], center_offsets[kSumTile];
  const int64_t samples = f.shape.samples, fibres = f.count(), columns = f.columns();
  const int64_t sample_tiles = ceil_div(samples, kSumTile);
  const int64_t member_tiles = sample_tiles * ceil_div(columns, kSumTile);
  const int major = threadIdx.x / kSumSide, minor = threadIdx.x % kSumSide;
  // Neighbouring threads load along whichever of fibres and columns is contiguous.
  const bool along_fibres = f.shape.inner > 1;
  const int own_depth = along_fibres ? minor : major, own_column = along_fibres ? major : minor;

  for (int64_t task = blockIdx.x; task < f.shape.members * member_tiles; task += gridDim.x) {
    const int64_t member = task / member_tiles, first_sample = task % sample_tiles * kSumTile;
    const int64_t first_column = task % member_tiles / sample_tiles * kSumTile;
    if (threadIdx.x < kSumTile) {
      x_offsets[threadIdx.x] = f.x_offset(member, first_column + threadIdx.x);
      center_offsets[threadIdx.x] = f.center_offset(member, first_column + threadIdx.x);
    }
    T sums[kPerThread][kPerThread] = {};
    for (int64_t first = 0; first < fibres; first += kSumDepth) {
      __syncthreads();
      const int64_t offset = f.fibre_offset(first + own_depth);
#pragma unroll
      for (int n = 0; n < kPerThread; ++n) {
        const int b = major + n * kSumSide, c = own_column + n * kSumSide;
        const int64_t sample = member * samples + first_sample + b;
        const bool has_weight = first_sample + b < samples && first + minor < fibres;
        const bool has_data = first_column + c < columns && first + own_depth < fibres;
        weights[minor][b] = has_weight ? f.weights[sample * fibres + first + minor] : 0;
        data[own_depth][c] =
            has_data ? f.x[x_offsets[c] + offset] - f.center[center_offsets[c] + offset] : 0;
      }
      __syncthreads();
      multiply_tiles<kSumSide>(weights, data, sums);
    }
#pragma unroll
    for (int e = 0; e < kPerThread * kPerThread; ++e) {
      const int r = e / kPerThread, c = e % kPerThread;
      const int64_t b = first_sample + major + r * kSumSide;
      const int64_t column = first_column + minor + c * kSumSide;
      if (b < samples && column < columns) {
        out[(member * samples + b) * columns + column] = sums[r][c];
      }
    }
  }
}

// Few samples: bound by memory, so the data are read once and directly. `Lanes` threads share a
// column: a warp where its fibres lie in long contiguous runs, else one thread.
template <class T, int Lanes>
__global__ void __launch_bounds__(kSumThreads, 1) direct_sum_kernel(Fibres<T> f, T* out) {
  constexpr int kColumns = kSumThreads / Lanes;
  const int64_t samples = f.shape.samples, inner = f.shape.inner, columns = f.columns();
  for (int64_t task = blockIdx.x; task * kColumns < f.shape.members * columns; task += gridDim.x) {
    const int64_t index = task * kColumns + threadIdx.x / Lanes;
    if (index >= f.shape.members * columns) continue;
    const int64_t member = index / columns, column = index % columns;
    const T* x = f.x + f.x_offset(member, column);
    const T* center = f.center + f.center_offset(member, column);
    const T* weights = f.weights + member * samples * f.count();
    T sums[kMostDirectSamples] = {};
    for (int64_t p = 0; p < f.shape.outer; ++p) {
      const int64_t row = p * f.shape.size * inner;
      for (int64_t q = threadIdx.x % Lanes; q < inner; q += Lanes) {
        const T centred = x[row + q] - center[row + q];
#pragma unroll
        for (int b = 0; b < kMostDirectSamples; ++b) {
          if (b < samples) sums[b] += weights[b * f.count() + p * inner + q] * centred;
        }
      }
    }
#pragma unroll
    for (int b = 0; b < kMostDirectSamples; ++b) {
      if (b >= samples) break;
      const T sum = Lanes > 1 ? warp_sum(sums[b]) : sums[b];
      if (threadIdx.x % Lanes == 0) out[(member * samples + b) * columns + column] = sum;
    }
  }
}

template <class T>
int sum_fibres(const tfm_context& context, const Fibres<T>& f, T* out) {
  const tfm_shape& s = f.shape;
  if (s.samples > kMostDirectSamples) {
    const int64_t tiles = ceil_div(s.samples, kSumTile) * ceil_div(f.columns(), kSumTile);
    return launch(context, tiled_sum_kernel<T>, s.members * tiles, kSumThreads, f, out);
  }
  const bool by_warp = s.inner >= kWarp / 2;
  const int64_t tasks = ceil_div(s.members * f.columns(), kSumThreads / (by_warp ? kWarp : 1));
  return launch(context, by_warp ? direct_sum_kernel<T, kWarp> : direct_sum_kernel<T, 1>, tasks,
                kSumThreads, f, out);
}

template <class T>
Fibres<T> all_fibres(const tfm_shape& s, const T* x, const T* center, const T* weights) {
  return {s, s.times * s.outer * s.size * s.inner, x, center, weights};
}

}  // namespace tfm
