// Each cell's mean and range over time. A warp reads 32 neighbouring cells; warps share out time.
#pragma once

#include "launch.cuh"

namespace tfm {

constexpr int kMomentWarps = 8;

template <class T>
__global__ void __launch_bounds__(kMomentWarps* kWarp, 1)
    moments_kernel(const T* x, int64_t members, int64_t times, int64_t cells, T* mean, T* range) {
  __shared__ T sums[kMomentWarps][kWarp], lows[kMomentWarps][kWarp], highs[kMomentWarps][kWarp];
  const int lane = threadIdx.x % kWarp, warp = threadIdx.x / kWarp;
  const T share = T(1) / T(times);
  for (int64_t task = blockIdx.x; task * kWarp < members * cells; task += gridDim.x) {
    const int64_t series = task * kWarp + lane;
    const bool inside = series < members * cells;
    // Differences from the first time point, in a compensated sum, as on the CPU.
    T origin = 0, sum = 0, lost = 0, low = 0, high = 0;
    if (inside) {
      const T* const column = x + series / cells * times * cells + series % cells;
      origin = column[0];
      for (int64_t t = warp; t < times; t += kMomentWarps) {
        const T difference = column[t * cells] - origin;
        const T part = lost + share * difference, next = sum + part;
        lost = part - (next - sum);
        sum = next;
        low = lesser(low, difference);
        high = greater(high, difference);
      }
    }
    sums[warp][lane] = sum, lows[warp][lane] = low, highs[warp][lane] = high;
    __syncthreads();
    if (inside && warp == 0) {
      for (int other = 1; other < kMomentWarps; ++other) {
        sum += sums[other][lane];
        low = lesser(low, lows[other][lane]);
        high = greater(high, highs[other][lane]);
      }
      mean[series] = origin + sum;
      range[series] = high - low;
    }
    __syncthreads();
  }
}

template <class T>
int moments(tfm_context& context, const T* x, int64_t members, int64_t times, int64_t cells,
            T* mean, T* range) {
  return launch(context, moments_kernel<T>, ceil_div(members * cells, kWarp), kMomentWarps * kWarp,
                x, members, times, cells, mean, range);
}

}  // namespace tfm
