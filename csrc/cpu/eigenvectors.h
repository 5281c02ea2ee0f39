// The few leading eigenvectors of a small matrix, in double precision whatever the dtype:
// Householder reflections, multisection for the values, and inverse iteration.
#pragma once

#include "../common/inverse_iteration.h"
#include "runtime.h"
#include "sturm.h"

namespace tfm {
namespace {

constexpr int kDoubles = kLanes<double>;

// Both arrays are readable to the end of their last vector, where one of them is zero.
inline double padded_dot(int n, const double* a, const double* b) {
  Vec<double> sum{};
  for (int j = 0; j < n; j += kDoubles) sum += load(a + j) * load(b + j);
  return sum_lanes<double>(sum);
}

// Fills both triangles of `a`, scaled to a largest entry near 1. False if it is not finite.
template <class T>
bool load_symmetric(const T* matrix, int n, int stride, double* a) {
  double largest = 0, poison = 0;
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j <= i; ++j) a[i * stride + j] = a[j * stride + i] = matrix[i * n + j];
    for (int j = n; j < stride; ++j) a[i * stride + j] = 0;
  }
  Vec<double> largest_lanes{}, poison_lanes{};
  for (int e = 0; e < n * stride; e += kDoubles) {
    largest_lanes = greater(largest_lanes, magnitude(load(a + e)));
    poison_lanes += load(a + e) * 0;
  }
  for (int lane = 0; lane < kDoubles; ++lane) {
    largest = greater<double>(largest, largest_lanes[lane]);
    poison += poison_lanes[lane];
  }
  const Vec<double> scale = normalizer<double>(broadcast(largest), broadcast(largest));
  for (int e = 0; e < n * stride; e += kDoubles) store(a + e, load(a + e) * scale);
  return poison == 0;
}

// Applies A -= v w' + w v' to some rows, and adds their part of A u to p.
template <int Rows>
TFM_INLINE void reflect_square_rows(double* a, int stride, int first, int m, const double* v,
                                    const double* w, const double* u, double* p) {
  double vi[Rows], wi[Rows], ui[Rows];
  for (int i = 0; i < Rows; ++i) vi[i] = v[first + i], wi[i] = w[first + i], ui[i] = u[first + i];
  for (int j = 0; j < m; j += kDoubles) {
    const Vec<double> vj = load(v + j), wj = load(w + j);
    Vec<double> pj = load(p + j);
    TFM_UNROLL
    for (int i = 0; i < Rows; ++i) {
      double* target = a + (first + i) * stride + j;
      const Vec<double> entry = load(target) - vi[i] * wj - wi[i] * vj;
      store(target, entry);
      pj += ui[i] * entry;
    }
    store(p + j, pj);
  }
}

// Leaves in row m of `a` the vector u of the reflection I - betas[m] u u' that cleared that row.
inline void tridiagonalize(int n, int stride, double* a, double* diagonal, double* off,
                           double* betas, double* w, double* p) {
  constexpr int kRows = kRegisters / 8;
  memset(w, 0, stride * sizeof(double));
  const double* v = w;
  for (int m = n - 1; m >= 0; --m) {
    double* const u = a + m * stride;
    const double vm = v[m], wm = w[m];
    for (int j = 0; j <= m; j += kDoubles) {
      store(u + j, load(u + j) - vm * load(w + j) - wm * load(v + j));
      store(p + j, Vec<double>{});
    }
    diagonal[m] = u[m];
    if (m == 0) break;
    for (int j = m; j < round_up(m, kDoubles); ++j) u[j] = 0;
    const double squares = padded_dot(m, u, u), last = u[m - 1];
    off[m] = last < 0 ? sqrt(squares) : -sqrt(squares);
    u[m - 1] = last - off[m];
    const double beta = squares > kNegligible<double> ? 1 / (squares - last * off[m]) : 0;
    betas[m] = beta;

    int i = 0;
    for (; i < m % kRows; ++i) reflect_square_rows<1>(a, stride, i, m, v, w, u, p);
    for (; i < m; i += kRows) reflect_square_rows<kRows>(a, stride, i, m, v, w, u, p);

    const double along = 0.5 * beta * padded_dot(m, p, u);
    for (int j = 0; j < m; j += kDoubles) store(w + j, beta * (load(p + j) - along * load(u + j)));
    v = u;
  }
  off[0] = 0;
}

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

  if (!load_symmetric(matrix, n, stride, a)) {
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
  // Beyond these, LAPACK's full decomposition is the faster.
  if (n > 512 || count > 32) return TFM_OUT_OF_REACH;
  SharedStatus status;
  const double work = double(batch) * n * (n * n + 5000 * count);
  parallel_for(threads_for(threads, work), batch, [&](int64_t b) {
    status.report(eigenvectors_of(matrices + b * n * n, int(n), int(count), out + b * n * count));
  });
  return status.get();
}

}  // namespace
}  // namespace tfm
