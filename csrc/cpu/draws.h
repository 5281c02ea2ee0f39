// Turns uniform random keys into the weights of samples.
#pragma once

#include "simd.h"

namespace tfm {
namespace {

constexpr int kLongestRanked = 48;  // Comparing all pairs of keys beats a sort up to here.

template <class T>
int mark_smallest(const double* keys, int64_t samples, int64_t size, int64_t count, T* out) {
  if (size > kLongestRanked) return TFM_OUT_OF_REACH;
  for (int64_t b = 0; b < samples; ++b, keys += size, out += size) {
    for (int64_t i = 0; i < size; i += kLanes<double>) {
      const Vec<double> own = load(keys + i, size - i);
      decltype(own < own) smaller{};
      for (int64_t j = 0; j < size; ++j) smaller -= keys[j] < own;  // True is -1 in a lane.
      const Vec<double> marks = smaller < count ? broadcast(1.0) : Vec<double>{};
      if constexpr (sizeof(T) == sizeof(double)) {
        store(out + i, marks, size - i);
      } else {
        store(out + i, narrow(marks, marks), lesser<int64_t>(size - i, kLanes<double>));
      }
    }
  }
  return TFM_OK;
}

template <class T>
int weigh_draws(const T* projection, const double* keys, int64_t samples, int64_t fibres, T* out) {
  memcpy(out, projection, fibres * sizeof(T));
  for (int64_t b = 0; b < samples; ++b, keys += fibres) {
    T* const counts = static_cast<T*>(memset(out + (b + 1) * fibres, 0, fibres * sizeof(T)));
    for (int64_t j = 0; j < fibres; ++j) {
      const double position = keys[j] * fibres;
      if (position >= 0 && position < fibres) counts[int64_t(position)] += 1;
    }
    for (int64_t j = 0; j < fibres; ++j) counts[j] *= projection[j];
  }
  return TFM_OK;
}

}  // namespace
}  // namespace tfm
