// The few leading eigenvectors of a small matrix, in double precision whatever the dtype:
// Householder reflections, multisection for the values, and inverse iteration.
#pragma once

#include "../common/inverse_iteration.h"
#include "runtime.h"
#include "tridiagonal.h"

namespace tfm {
namespace {

// Eigenvalue number `index` from the largest, by trying a shift in every lane at once.
inline double multisect(int n, const double* diagonal, const double* coupling, int index) {
  constexpr int kChains = 2, kShifts = kChains * kDoubles;
  Vec<double> positions[kChains];
  for (int s = 0; s < kShifts; ++s) positions[s / kDoubles][s % kDoubles] = s + 1;
  double low = -1, width = 2;
  while (width > kDoubleEpsilon / 2) {
    width /= kShifts + 1;
    const Vec<double> shifts[kChains] = {low + width * positions[0], low + width * positions[1]};
    Bits<double> below[kChains];
    count_below<double>(n, diagonal, coupling, shifts, below);
    int passed = 0;
    for (int s = 0; s < kShifts; ++s) passed += int(below[s / kDoubles][s % kDoubles]) < n - index;
    low += width * passed;
  }
  return low;
}

template <class T>
int eigenvectors_of(const T* matrix, int n, int count, T* out) {
  const int stride = int(round_up(n, kDoubles));
  const Scratch scratch(size_t(n + count + 6 + kInverseIterationRows) * stride * sizeof(double));
  if (!scratch.data) return TFM_OUT_OF_MEMORY;
  double* const a = static_cast<double*>(scratch.data);
  double *const vectors = a + n * stride, *const diagonal = vectors + count * stride;
  double *const off = diagonal + stride, *const betas = off + stride;
  double *const coupling = betas + stride, *const values = coupling + stride;
  double* const work = values + stride;

  if (isnan(load_symmetric(matrix, n, stride, a))) {
    for (int e = 0; e < n * count; ++e) out[e] = T(NAN);
    return TFM_OK;
  }
  tridiagonalize(n, stride, a, diagonal, off, betas, work, work + stride);
  prepare_counts<double>(n, diagonal, off, coupling);
  for (int k = 0; k < count; ++k) values[k] = multisect(n, diagonal, coupling, k);
  memset(vectors, 0, size_t(count) * stride * sizeof(double));
  inverse_iteration(n, diagonal, off, count, values, vectors, stride, work);

  for (int k = 0; k < count; ++k) {
    double* const z = vectors + k * stride;
    for (int m = 1; m < n; ++m) {
      const double* u = a + m * stride;
      const double along = betas[m] * padded_dot(m, u, z);
      for (int j = 0; j < m; j += kDoubles) store(z + j, load(z + j) - along * load(u + j));
    }
    const double sign = orientation(n, z);
    for (int i = 0; i < n; ++i) out[i * count + k] = T(sign * z[i]);
  }
  return TFM_OK;
}

template <class T>
int eigenvectors(int threads, const T* matrices, int64_t batch, int64_t n, int64_t count, T* out) {
  // Beyond these, LAPACK's full decomposition is the faster. It gains more from idle threads.
  const int64_t largest = threads > 2 * batch ? kLargestSingleMatrix : 2 * kLargestSingleMatrix;
  if (n > largest || count > 32) return TFM_OUT_OF_REACH;
  SharedStatus status;
  const double work = double(batch) * n * (n * n + 5000 * count);
  parallel_for(threads_for(threads, work), batch, [&](int64_t b) {
    status.report(eigenvectors_of(matrices + b * n * n, int(n), int(count), out + b * n * count));
  });
  return status.get();
}

}  // namespace
}  // namespace tfm
