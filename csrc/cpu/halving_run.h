// Iterative projection from start to end, for as long as it converges quickly.
#pragma once

#include "directional_scatters.h"
#include "next_directions.h"

namespace tfm {
namespace {

constexpr int kMostModes = 16;

// Each mode's direction becomes its scatter's leading eigenvector.
template <class T>
int turn_directions(int threads, const tfm_modes& m, const void* const* scatters,
                    void* const* directions, T* widest_sine) {
  T sines[kMostModes] = {};
  threads = threads_for(threads, eigenvector_work(m));
  const int status = for_each_part(threads, m.count, true, [&](int, int64_t k) {
    T turned[kLargestSingleMatrix];
    T* const direction = static_cast<T*>(directions[k]);
    const int size = int(m.dims[k]);
    const int failure = eigenvectors_of(static_cast<const T*>(scatters[k]), size, 1, turned);
    if (failure) return failure;
    sines[k] = sine_between(size, direction, turned);
    memcpy(direction, turned, size * sizeof(T));
    return int(TFM_OK);
  });
  *widest_sine = 0;
  for (int64_t k = 0; k < m.count; ++k) *widest_sine = greater(*widest_sine, sines[k]);
  return status;
}

template <class T>
int halving_run(int threads, const tfm_modes& m, int64_t times, const T* x, const T* center,
                const void* const* start, double tolerance, void* const* directions,
                void* const* scatters, int64_t* steps) {
  if (m.count > kMostModes || !has_small_modes(m)) return TFM_OUT_OF_REACH;
  for (int64_t k = 0; k < m.count; ++k) memcpy(directions[k], start[k], m.dims[k] * sizeof(T));
  T sine = 2;
  const int64_t most = *steps;
  for (*steps = 1; *steps <= most; ++*steps) {
    const T last = sine;
    int status = directional_scatters(threads, m, 1, times, x, center, directions, scatters);
    if (!status) status = turn_directions(threads, m, scatters, directions, &sine);
    if (status || sine < tolerance) return status;
    if (!(sine <= last / 2)) break;
  }
  *steps = 0;
  return TFM_OK;
}

}  // namespace
}  // namespace tfm
