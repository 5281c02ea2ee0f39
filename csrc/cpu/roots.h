// Chosen eigenvalues of a tridiagonal matrix as `prepare_counts` leaves it. Bisection isolates
// each, and Newton's method finishes it. If the counts do not confirm that answer, bisection goes
// on.
#pragma once

#include <initializer_list>

#include "sturm.h"

namespace tfm {
namespace {

constexpr int kChains = kRegisters / 8;  // Independent searches hide each other's latency.
constexpr int kHalvingsWhenIsolated = 3, kMostNewtonSteps = 6;

template <class Mask>
TFM_INLINE bool in_any_lane(Mask mask) {
  bool any = false;
  for (size_t lane = 0; lane < sizeof mask / sizeof mask[0]; ++lane) any |= mask[lane] != 0;
  return any;
}

// The characteristic polynomial over its derivative.
template <class T, class Entry>
TFM_INLINE Vec<T> newton_step(int64_t n, const Entry* diagonal, const Entry* coupling, Vec<T> at) {
  Vec<T> minor = broadcast<T>(1), previous{}, slope{}, previous_slope{};
  for (int64_t i = 0; i < n; ++i) {
    const Vec<T> shifted = diagonal[i] - at;
    const Vec<T> next_slope = shifted * slope - (coupling[i] * previous_slope + minor);
    const Vec<T> next = shifted * minor - coupling[i] * previous;
    previous = minor, minor = next, previous_slope = slope, slope = next_slope;
    if (i % kRescaleEvery<T> != kRescaleEvery<T> - 1) continue;
    const Vec<T> scale = normalizer<T>(minor, previous);
    minor *= scale, previous *= scale, slope *= scale, previous_slope *= scale;
  }
  return minor / slope;
}

// Improves `values` in place. Returns whether the counts show that all are now right.
template <class T, int Chains, class Entry>
bool polish(int64_t n, const Entry* diagonal, const Entry* coupling, const Bits<T>* ranks,
            Vec<T>* values) {
  constexpr T kMargin = kEpsilon<T>;
  for (int step = 0; step < kMostNewtonSteps; ++step) {
    bool is_moving = false;
    for (int c = 0; c < Chains; ++c) {
      const Vec<T> move = newton_step<T>(n, diagonal, coupling, values[c]);
      values[c] -= move;
      is_moving |= in_any_lane(magnitude(move) > 4096 * kMargin);
    }
    if (!is_moving) break;
  }
  for (const int side : {-1, 1}) {
    Vec<T> shifts[Chains];
    Bits<T> below[Chains];
    for (int c = 0; c < Chains; ++c) shifts[c] = values[c] + side * kMargin;
    count_below<T>(n, diagonal, coupling, shifts, below);
    for (int c = 0; c < Chains; ++c) {
      const auto is_wrong = side < 0 ? below[c] >= ranks[c] : below[c] < ranks[c];
      if (in_any_lane(is_wrong | ~(magnitude(values[c]) < 2))) return false;
    }
  }
  return true;
}

// Each lane of values[c] becomes the eigenvalue that is number `ranks[c]` from the smallest,
// counted from 1.
template <class T, int Chains, class Entry>
void find_roots(int64_t n, const Entry* diagonal, const Entry* coupling, const Bits<T>* ranks,
                Vec<T>* values) {
  Vec<T> middle[Chains] = {};
  Bits<T> below[Chains], at_low[Chains] = {}, at_high[Chains] = {};
  for (int c = 0; c < Chains; ++c) at_high[c] += typename Simd<T>::Word(n);
  // In single precision, bisection is over too soon for anything to be gained.
  int until_polish = sizeof(T) == 8 ? kHalvingsWhenIsolated : -1;
  for (T move = 0.5; move > kEpsilon<T> / 8; move /= 2) {
    count_below<T>(n, diagonal, coupling, middle, below);
    Bits<T> others{};
    TFM_UNROLL
    for (int c = 0; c < Chains; ++c) {
      const auto is_above = below[c] < ranks[c];
      middle[c] += is_above ? broadcast(move) : broadcast(-move);
      at_low[c] = is_above ? below[c] : at_low[c];
      at_high[c] = is_above ? at_high[c] : below[c];
      others |= at_high[c] - at_low[c] - 1;
    }
    if (until_polish < 0 || in_any_lane(others) || until_polish-- > 0) continue;
    for (int c = 0; c < Chains; ++c) values[c] = middle[c];
    if (polish<T, Chains>(n, diagonal, coupling, ranks, values)) return;
  }
  for (int c = 0; c < Chains; ++c) values[c] = middle[c];
}

}  // namespace
}  // namespace tfm
