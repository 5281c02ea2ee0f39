// Sturm counts: how many eigenvalues of a symmetric tridiagonal matrix lie below a shift.
#pragma once

#include "simd.h"

namespace tfm {
namespace {

template <class T>
constexpr int kMantissaBits = sizeof(T) == 8 ? 52 : 23;
template <class T>
constexpr T kEpsilon = T(1) / T(uint64_t{1} << kMantissaBits<T>);

// A Householder step is skipped below this squared norm, in a matrix whose largest entry is 1.
template <class T>
constexpr T kNegligible = kEpsilon<T> * kEpsilon<T> * kEpsilon<T>;

template <class T>
constexpr int kRescaleEvery = sizeof(T) == 8 ? 8 : 2;

// A power of two that brings the larger of a and b near 1.
template <class T>
TFM_INLINE Vec<T> normalizer(Vec<T> a, Vec<T> b) {
  using Word = typename Simd<T>::Word;
  constexpr Word kUnit = Word{1} << kMantissaBits<T>, kExponent = (~Word{0} >> 1) & ~(kUnit - 1);
  const Vec<T> larger = greater((Vec<T>)((Bits<T>)a & kExponent), (Vec<T>)((Bits<T>)b & kExponent));
  return (Vec<T>)(kExponent - kUnit - (Bits<T>)larger);
}

// Counts sign changes along the leading minors, which unlike the usual pivots need no division.
// The spectrum lies in [-1, 1], and coupling[i], the squared entry between rows i - 1 and i, is
// at least epsilon squared, which bounds how fast the minors shrink between rescalings. Entry is
// a vector for one matrix a lane, or a scalar for one matrix under many shifts.
template <class T, int Chains, class Entry>
TFM_INLINE void count_below(int64_t n, const Entry* diagonal, const Entry* coupling,
                            const Vec<T> (&shifts)[Chains], Bits<T> (&counts)[Chains]) {
  Vec<T> minor[Chains], previous[Chains];
  TFM_UNROLL
  for (int c = 0; c < Chains; ++c) {
    minor[c] = broadcast<T>(1);
    previous[c] = Vec<T>{};
    counts[c] = Bits<T>{};
  }
  for (int64_t i = 0; i < n; ++i) {
    TFM_UNROLL
    for (int c = 0; c < Chains; ++c) {
      const Vec<T> next = (diagonal[i] - shifts[c]) * minor[c] - coupling[i] * previous[c];
      counts[c] += ((Bits<T>)next ^ (Bits<T>)minor[c]) >> (8 * sizeof(T) - 1);
      previous[c] = minor[c];
      minor[c] = next;
    }
    if (i % kRescaleEvery<T> != kRescaleEvery<T> - 1) continue;
    TFM_UNROLL
    for (int c = 0; c < Chains; ++c) {
      const Vec<T> scale = normalizer<T>(minor[c], previous[c]);
      minor[c] *= scale;
      previous[c] *= scale;
    }
  }
}

// Scales the matrix by Gershgorin's bound, which it returns, and fills `coupling`. off[i] lies
// between rows i - 1 and i; off[0] is zero.
template <class T, class Entry>
Entry prepare_counts(int64_t n, Entry* diagonal, Entry* off, Entry* coupling) {
  Entry bound = Entry{} + kEpsilon<T>;
  for (int64_t i = 0; i < n; ++i) {
    const Entry below = i + 1 < n ? magnitude(off[i + 1]) : Entry{};
    bound = greater(bound, magnitude(diagonal[i]) + magnitude(off[i]) + below);
  }
  const Entry scale = 1 / bound;
  for (int64_t i = 0; i < n; ++i) {
    diagonal[i] *= scale;
    off[i] *= scale;
    coupling[i] = greater(off[i] * off[i], Entry{} + kEpsilon<T> * kEpsilon<T>);
  }
  return bound;
}

}  // namespace
}  // namespace tfm
