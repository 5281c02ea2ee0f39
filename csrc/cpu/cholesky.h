// The upper Cholesky factor of a thin series' scatter, a row at a time.
#pragma once

#include <math.h>

#include "mode_scatter.h"

namespace tfm {
namespace {

constexpr int kLargestCholesky = 192;  // Beyond it, LAPACK's blocked method is the faster.

// Takes from some of row k's vectors, which start at `column`, what the earlier rows explain.
template <class T, int Vectors>
TFM_INLINE void eliminate(T* root, int64_t size, int64_t k, int64_t column, int64_t count) {
  T* const row = root + k * size + column;
  Vec<T> sums[Vectors] = {};
  for (const T* earlier = root; earlier < root + k * size; earlier += size) {
    TFM_UNROLL
    for (int v = 0; v < Vectors; ++v) {
      sums[v] += earlier[k] * load(earlier + column + v * kLanes<T>, count);
    }
  }
  TFM_UNROLL
  for (int v = 0; v < Vectors; ++v) {
    store(row + v * kLanes<T>, load(row + v * kLanes<T>, count) - sums[v], count);
  }
}

// Returns whether every pivot was positive, but for those of rows that are all zero.
template <class T>
bool cholesky_of(const T* matrix, int64_t size, T* root) {
  constexpr int kWidth = kLanes<T>;
  memset(root, 0, size * size * sizeof(T));
  for (int64_t k = 0; k < size; ++k) {
    if (matrix[k * size + k] == 0) continue;
    T* const row = root + k * size;
    memcpy(row + k, matrix + k * size + k, (size - k) * sizeof(T));
    int64_t j = k;
    for (; j + 4 * kWidth <= size; j += 4 * kWidth) eliminate<T, 4>(root, size, k, j, kWidth);
    for (; j < size; j += kWidth) eliminate<T, 1>(root, size, k, j, size - j);
    if (!(row[k] > 0)) return false;
    const T inverse = T(1 / sqrt(row[k]));
    for (j = k; j < size; ++j) row[j] *= inverse;
  }
  return true;
}

template <class T>
int condensed_rows(int threads, const tfm_shape& s, const T* x, const T* center, T* out,
                   int32_t* failures) {
  if (s.size > kLargestCholesky) return TFM_OUT_OF_REACH;
  const int64_t size = s.size, entries = size * size;
  const Scratch scratch(s.members * s.samples * entries * sizeof(T));
  if (!scratch.data) return TFM_OUT_OF_MEMORY;
  T* const parts = static_cast<T*>(scratch.data);
  if (const int failure = mode_scatter(threads, s, x, center, parts)) return failure;
  parallel_for(threads_for(threads, double(s.members) * entries * size), s.members, [&](int64_t m) {
    T* const total = parts + m * s.samples * entries;
    for (int64_t part = 1; part < s.samples; ++part) {
      for (int64_t e = 0; e < entries; ++e) total[e] += total[part * entries + e];
    }
    failures[m] = !cholesky_of(total, size, out + m * entries);
  });
  return TFM_OK;
}

}  // namespace
}  // namespace tfm
