// Each cell's mean and range over time, in one pass.
#pragma once

#include "runtime.h"
#include "simd.h"

namespace tfm {
namespace {

constexpr int kMomentCells = 512;
constexpr int kMomentTimes = 8;

// Sums differences from the first time point, so an offset costs no digits and a constant cell
// sums to zero. The sum is compensated, so a long float32 series costs none either.
template <class T>
void moments_of_cells(const T* x, int64_t times, int64_t stride, int64_t cells, T* mean, T* range) {
  struct Running {
    Vec<T> sum, lost, low, high;
  } running[kMomentCells / kLanes<T>] = {};
  const T share = T(1) / T(times);  // Applied early, so that huge values do not overflow.
  for (int64_t first = 1; first < times; first += kMomentTimes) {
    const int64_t last = lesser(first + kMomentTimes, times);
    for (int64_t c = 0; c < cells; c += kLanes<T>) {
      Running now = running[c / kLanes<T>];
      const Vec<T> origin = load(x + c, cells - c);
      Vec<T> part = now.lost;
      for (int64_t t = first; t < last; ++t) {
        const Vec<T> difference = load(x + t * stride + c, cells - c) - origin;
        part += share * difference;
        now.low = lesser(now.low, difference);
        now.high = greater(now.high, difference);
      }
      const Vec<T> sum = now.sum + part;
      running[c / kLanes<T>] = {sum, part - (sum - now.sum), now.low, now.high};
    }
  }
  for (int64_t c = 0; c < cells; c += kLanes<T>) {
    const Running& done = running[c / kLanes<T>];
    store(mean + c, load(x + c, cells - c) + done.sum, cells - c);
    store(range + c, done.high - done.low, cells - c);
  }
}

template <class T>
int moments(int threads, const T* x, int64_t members, int64_t times, int64_t cells, T* mean,
            T* range) {
  const int64_t width = lesser<int64_t>(kMomentCells, round_up(ceil_div(cells, threads), 32));
  const int64_t strips = ceil_div(cells, width);
  const double work = 4.0 * members * times * cells;  // A difference, a sum and two extremes.
  parallel_for(threads_for(threads, work), members * strips, [&](int64_t task) {
    const int64_t member = task / strips, first = task % strips * width;
    moments_of_cells(x + member * times * cells + first, times, cells, lesser(width, cells - first),
                     mean + member * cells + first, range + member * cells + first);
  });
  return TFM_OK;
}

}  // namespace
}  // namespace tfm
