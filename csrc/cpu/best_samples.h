// Pre-averaging for one mode: the sum of the scatters whose eigenvalues show the factors best.
#pragma once

#include "eigenvalues.h"
#include "scatter.h"

namespace tfm {
namespace {

constexpr int kMostRepeatingFibres = 12;  // With more, 200 random halves seldom repeat.

template <class T>
constexpr T kSmallestNormal = sizeof(T) == 8 ? T(__DBL_MIN__) : __FLT_MIN__;

// Copies each different subset once, counts how often it comes, and returns their number.
template <class T>
int64_t distinct_subsets(const T* weights, int64_t samples, int64_t fibres, T* out,
                         int64_t* repeats) {
  uint16_t places[1 << kMostRepeatingFibres];  // Counted from 1.
  memset(places, 0, sizeof *places << fibres);
  int64_t count = 0;
  for (int64_t b = 0; b < samples; ++b, weights += fibres) {
    int subset = 0;
    for (int j = 0; j < fibres; ++j) subset |= (weights[j] > 0) << j;
    if (!places[subset]) {
      memcpy(out + count * fibres, weights, fibres * sizeof(T));
      repeats[count] = 0, places[subset] = uint16_t(++count);
    }
    ++repeats[places[subset] - 1];
  }
  return count;
}

// `pairs` holds each sample's two eigenvalues, and is overwritten.
template <class T>
void add_best(const T* matrices, int64_t entries, int64_t samples, T* pairs, const int64_t* repeats,
              int64_t count, T* out) {
  T* const ratios = pairs;
  for (int64_t b = 0; b < samples; ++b) {
    const T largest = greater<T>(pairs[2 * b], 0);
    const T floor = greater(16 * kEpsilon<T> * largest, kSmallestNormal<T>);
    ratios[b] = largest / greater(pairs[2 * b + 1], floor);
  }
  memset(out, 0, entries * sizeof(T));
  while (count > 0) {
    int64_t best = 0;
    for (int64_t b = 1; b < samples; ++b) best = ratios[b] > ratios[best] ? b : best;
    const int64_t times = lesser(repeats[best], count);
    for (int64_t e = 0; e < entries; ++e) out[e] += T(times) * matrices[best * entries + e];
    ratios[best] = -1, count -= times;
  }
}

template <class T>
int sum_of_best(int threads, tfm_shape s, const T* x, const T* center, const T* weights,
                int64_t pools, int64_t step, int64_t count, T* out) {
  if (s.size > kLargestSingleMatrix) return TFM_OUT_OF_REACH;
  const int64_t entries = s.size * s.size, fibres = s.outer * s.inner, all = s.members * s.samples;
  const int64_t words = round_up(all, kCacheLine);
  const Scratch scratch(words * sizeof(int64_t) +
                        all * (entries + 2 + kMostRepeatingFibres) * sizeof(T));
  if (!scratch.data) return TFM_OUT_OF_MEMORY;
  int64_t* const repeats = static_cast<int64_t*>(scratch.data);
  T *const matrices = reinterpret_cast<T*>(repeats + words), *const pairs =
                                                                 matrices + all * entries;

  for (int64_t b = 0; b < all; ++b) repeats[b] = 1;
  if (s.members == 1 && fibres <= kMostRepeatingFibres && are_subsets(weights, all * fibres)) {
    s.samples = distinct_subsets(weights, all, fibres, pairs + 2 * all, repeats);
    weights = pairs + 2 * all;
  }
  const int64_t pooled = s.members / pools * s.samples;
  int status = projected_scatter(threads, s, x, center, weights, matrices);
  if (!status) status = eigenvalues(threads, matrices, pools * pooled, s.size, 2, step, pairs);
  for (int64_t p = 0; p < pools && !status; ++p) {
    add_best(matrices + p * pooled * entries, entries, pooled, pairs + 2 * p * pooled, repeats,
             count, out + p * entries);
  }
  return status;
}

}  // namespace
}  // namespace tfm
