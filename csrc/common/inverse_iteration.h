// Eigenvectors of a symmetric tridiagonal matrix whose eigenvalues are known and lie in [-1, 1].
#pragma once

#include <math.h>

#include "arguments.h"

namespace tfm {

constexpr int kInverseIterationRows = 5;  // Scratch rows of length n.
constexpr double kDoubleEpsilon = 2.220446049250313e-16;

// The LU factors, with row swaps, of the tridiagonal matrix less a multiple of the identity.
struct ShiftedFactors {
  double *inverse_pivot, *upper, *second_upper, *multiplier, *swapped;
};

// off[i] couples rows i - 1 and i.
TFM_SHARED void factorize(int n, const double* diagonal, const double* off, double shift,
                          const ShiftedFactors& lu) {
  double lead = diagonal[0] - shift, next = n > 1 ? off[1] : 0;
  for (int i = 0; i < n; ++i) {
    const double below = i + 1 < n ? off[i + 1] : 0;
    const double below_diagonal = i + 1 < n ? diagonal[i + 1] - shift : 0;
    const double below_upper = i + 2 < n ? off[i + 2] : 0;
    const bool swap = magnitude(below) > greater(magnitude(lead), kDoubleEpsilon);
    double pivot = swap ? below : lead;
    // The matrix is singular by design, so a vanishing pivot is nudged.
    if (magnitude(pivot) < kDoubleEpsilon) pivot = pivot < 0 ? -kDoubleEpsilon : kDoubleEpsilon;
    const double inverse = 1 / pivot, multiplier = (swap ? lead : below) * inverse;
    lu.inverse_pivot[i] = inverse;
    lu.multiplier[i] = multiplier;
    lu.swapped[i] = swap;
    lu.upper[i] = swap ? below_diagonal : next;
    lu.second_upper[i] = swap ? below_upper : 0;
    lead = swap ? next - multiplier * below_diagonal : below_diagonal - multiplier * next;
    next = swap ? -multiplier * below_upper : below_upper;
  }
}

TFM_SHARED void solve(int n, const ShiftedFactors& lu, double* z) {
  for (int i = 0; i + 1 < n; ++i) {
    const bool swap = lu.swapped[i] != 0;
    const double top = swap ? z[i + 1] : z[i], bottom = swap ? z[i] : z[i + 1];
    z[i] = top;
    z[i + 1] = bottom - lu.multiplier[i] * top;
  }
  double first = 0, second = 0;
  for (int i = n - 1; i >= 0; --i) {
    z[i] = (z[i] - lu.second_upper[i] * second - lu.upper[i] * first) * lu.inverse_pivot[i];
    second = first;
    first = z[i];
  }
}

TFM_SHARED double dot(int n, const double* a, const double* b) {
  double sum = 0;
  for (int i = 0; i < n; ++i) sum += a[i] * b[i];
  return sum;
}

// Makes z a unit vector orthogonal to the first `count` rows of `vectors`.
TFM_SHARED void orthonormalize(int n, const double* vectors, int stride, int count, double* z) {
  for (int pass = 0; pass < 2; ++pass) {  // Once is not enough where eigenvalues are tied.
    for (int k = 0; k < count; ++k) {
      const double* earlier = vectors + k * stride;
      const double overlap = dot(n, earlier, z);
      for (int i = 0; i < n; ++i) z[i] -= overlap * earlier[i];
    }
  }
  const double scale = 1 / sqrt(dot(n, z, z));
  for (int i = 0; i < n; ++i) z[i] *= scale;
}

// Row k of `vectors` becomes the eigenvector of values[k]. The values descend.
TFM_SHARED void inverse_iteration(int n, const double* diagonal, const double* off, int count,
                                  const double* values, double* vectors, int stride,
                                  double* scratch) {
  const ShiftedFactors lu{scratch, scratch + n, scratch + 2 * n, scratch + 3 * n, scratch + 4 * n};
  uint32_t random = 1;
  double shift = 2;
  for (int k = 0; k < count; ++k) {
    // Tied values get distinct shifts, or each solve would return the same vector.
    shift = lesser(values[k], shift - 10 * kDoubleEpsilon);
    factorize(n, diagonal, off, shift, lu);
    double* z = vectors + k * stride;
    for (int i = 0; i < n; ++i) {
      random = random * 1664525u + 1013904223u;
      z[i] = random / 4294967296.0 - 0.5;
    }
    for (int step = 0; step < 3; ++step) {
      solve(n, lu, z);
      orthonormalize(n, vectors, stride, k, z);
    }
  }
}

// +1 or -1, whichever makes the largest entry of z positive.
TFM_SHARED double orientation(int n, const double* z) {
  double largest = 0;
  for (int i = 0; i < n; ++i) {
    if (magnitude(z[i]) > magnitude(largest)) largest = z[i];
  }
  return largest < 0 ? -1 : 1;
}

}  // namespace tfm
