// Householder's reduction of one matrix, in double precision, with lanes along its rows.
#pragma once

#include <math.h>

#include "sturm.h"

namespace tfm {
namespace {

constexpr int kLargestSingleMatrix = 512;  // Beyond it, LAPACK's blocked method is the faster.
constexpr int kDoubles = kLanes<double>;

// Both arrays are readable to the end of their last vector, where one of them is zero.
inline double padded_dot(int n, const double* a, const double* b) {
  Vec<double> sum{};
  for (int j = 0; j < n; j += kDoubles) sum += load(a + j) * load(b + j);
  return sum_lanes<double>(sum);
}

// Fills both triangles of `a`, scaled to a largest entry near 1. Returns the factor taken
// out, or NaN if the matrix is not finite.
template <class T>
double load_symmetric(const T* matrix, int n, int stride, double* a) {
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
  return largest > 0 ? 1 / scale[0] + poison : poison;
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

}  // namespace
}  // namespace tfm
