// Each mode's leading eigenvector, and how far it has turned.
#pragma once

#include "eigenvectors.h"
#include "modes.h"

namespace tfm {
namespace {

// From the part of one unit vector outside the other, which keeps the digits of a small angle.
template <class T>
T sine_between(int64_t size, const T* a, const T* b) {
  T cosine = 0, outside = 0;
  for (int64_t i = 0; i < size; ++i) cosine += a[i] * b[i];
  for (int64_t i = 0; i < size; ++i) outside += (a[i] - cosine * b[i]) * (a[i] - cosine * b[i]);
  return T(sqrt(outside));
}

inline bool has_small_modes(const tfm_modes& m) {
  for (int64_t k = 0; k < m.count; ++k) {
    if (m.dims[k] > kLargestSingleMatrix) return false;
  }
  return true;
}

inline double eigenvector_work(const tfm_modes& m) {
  double work = 0;
  for (int64_t k = 0; k < m.count; ++k) work += double(m.dims[k]) * (m.dims[k] * m.dims[k] + 1000);
  return work;
}

template <class T>
int next_directions(int threads, const tfm_modes& m, int64_t members, const void* const* matrices,
                    const void* const* earlier, int64_t count, void* const* out, T* sines) {
  if (!has_small_modes(m)) return TFM_OUT_OF_REACH;
  const double work = members * eigenvector_work(m);
  const int status =
      for_each_part(threads_for(threads, work), members * m.count, true, [&](int, int64_t part) {
        const int64_t member = part / m.count, k = part % m.count;
        const ByMode<const T, 2, const void*> own{m, matrices, member};
        return eigenvectors_of(own[k], int(m.dims[k]), 1, ByMode<T, 1, void*>{m, out, member}[k]);
      });
  if (status != TFM_OK) return status;
  for (int64_t e = 0; e < members * count; ++e) {
    const Directions<T> old{m, earlier + e % count * m.count, e / count}, now{m, out, e / count};
    sines[e] = 0;
    for (int64_t k = 0; k < m.count; ++k) {
      sines[e] = greater(sines[e], sine_between(m.dims[k], old[k], now[k]));
    }
  }
  return TFM_OK;
}

}  // namespace
}  // namespace tfm
