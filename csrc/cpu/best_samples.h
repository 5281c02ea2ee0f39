// Pre-averaging's choice of the samples whose eigenvalues show the factors best.
#pragma once

#include "eigenvalues.h"

namespace tfm {
namespace {

template <class T>
constexpr T kSmallestNormal = sizeof(T) == 8 ? T(__DBL_MIN__) : __FLT_MIN__;

template <class T>
int best_samples(int threads, const T* matrices, int64_t members, int64_t samples, int64_t size,
                 int64_t step, int64_t count, T* scores, T* out) {
  const Scratch scratch(2 * members * samples * sizeof(T));
  if (!scratch.data) return TFM_OUT_OF_MEMORY;
  T* pairs = static_cast<T*>(scratch.data);
  const int status = eigenvalues(threads, matrices, members * samples, size, 2, step, pairs);
  if (status != TFM_OK) return status;

  const int64_t entries = size * size;
  for (int64_t m = 0; m < members; ++m, pairs += 2 * samples, matrices += samples * entries) {
    T* const ratios = pairs;
    for (int64_t b = 0; b < samples; ++b) {
      const T largest = greater<T>(pairs[2 * b], 0);
      const T floor = greater(16 * kEpsilon<T> * largest, kSmallestNormal<T>);
      ratios[b] = largest / greater(pairs[2 * b + 1], floor);
    }
    for (int64_t kept = 0; kept < count; ++kept, out += entries) {
      int64_t best = 0;
      for (int64_t b = 1; b < samples; ++b) best = ratios[b] > ratios[best] ? b : best;
      *scores++ = ratios[best];
      ratios[best] = -1;
      memcpy(out, matrices + best * entries, entries * sizeof(T));
    }
  }
  return TFM_OK;
}

}  // namespace
}  // namespace tfm
