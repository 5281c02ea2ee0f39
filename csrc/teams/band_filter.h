// From a panel's Fourier coefficients into its banded basis, times a diagonal, and back, in place.
//
// A task is a strip of frequencies in one band, for all series, which stays in the cache from the
// first mode's product to the last.
#pragma once

#include "kronecker.h"

namespace tfm {
namespace {

struct BandFilter {
  static constexpr const char* kName = "band_filter";
  float* waves;           // (series, length / 2 + 1), complex.
  const float* twiddle;   // Complex. It turns the wave k into the cosines k and length - k.
  const float* matrices;  // For each band, each mode's basis, with a direction in each column.
  const float* diagonal;  // (length, series)
  int64_t series, length;
  List modes, starts;  // The first frequency of each band. The last band has all from length / 2.

  TFM_BOTH int64_t half() const { return length / 2 + 1; }
  TFM_BOTH int64_t end(int64_t band) const {
    return band + 1 < starts.count ? starts[band + 1] : half();
  }
  TFM_BOTH int64_t strips(int64_t band) const { return ceil_div(end(band) - starts[band], kStrip); }
  double work() const { return 32. * series * length; }
  int64_t scratch_bytes() const { return 3 * Arena::bytes<float>(series * kStrip); }
  int64_t tasks() const {
    int64_t count = 0;
    for (int64_t band = 0; band < starts.count; ++band) count += strips(band);
    return count;
  }

  template <class Team>
  TFM_TEAM void run(Team team, int64_t task, Arena arena) const {
    int64_t band = 0;
    for (; task >= strips(band); ++band) task -= strips(band);
    const int64_t first = starts[band] + task * kStrip, stride = 2 * half();
    const int64_t count = lesser<int64_t>(end(band) - first, kStrip);
    float *const low = arena.take<float>(series * kStrip), *const high =
                                                               arena.take<float>(series * kStrip);
    float *const spare = arena.take<float>(series * kStrip), *const strip = waves + 2 * first;
    const float* const turn = twiddle + 2 * first;

    team.each(series, [=](int64_t s) {
      const float* __restrict const wave = strip + s * stride;
      float* __restrict const slow = low + s * kStrip, * __restrict const fast = high + s * kStrip;
      for (int64_t f = 0; f < kStrip; ++f) slow[f] = fast[f] = 0;
      for (int64_t f = 0; f < count; ++f) {
        slow[f] = wave[2 * f] * turn[2 * f] - wave[2 * f + 1] * turn[2 * f + 1];
        fast[f] = wave[2 * f] * turn[2 * f + 1] + wave[2 * f + 1] * turn[2 * f];
      }
    });
    filter(team, low, spare, band, first, 1, 0, count);
    filter(team, high, spare, starts.count - 1, length - first, -1, first == 0, count);
    team.each(series, [=](int64_t s) {
      float* __restrict const wave = strip + s * stride;
      const float* __restrict const slow = low + s * kStrip, * __restrict const fast =
                                                                 high + s * kStrip;
      for (int64_t f = 0; f < count; ++f) {
        const float real = turn[2 * f], imaginary = turn[2 * f + 1];
        const float unit = 1 / (real * real + imaginary * imaginary);
        wave[2 * f] = (slow[f] * real + fast[f] * imaginary) * unit;
        wave[2 * f + 1] = (fast[f] * real - slow[f] * imaginary) * unit;
      }
    });
  }

  // The lane f, from `begin` to `count`, holds the cosine `first + f step`.
  template <class Team>
  TFM_TEAM void filter(Team team, float* here, float* there, int64_t band, int64_t first,
                       int64_t step, int64_t begin, int64_t count) const {
    int64_t squares = 0;
    for (int64_t k = 0; k < modes.count; ++k) squares += modes[k] * modes[k];
    const float *const bases = matrices + band * squares, *const gains = diagonal + first * series;
    multiply_modes(team, modes, series, kStrip, bases, true, here, there);
    const int64_t apart = step * series;
    team.each(series, [=](int64_t s) {
      for (int64_t f = begin; f < count; ++f) here[s * kStrip + f] *= gains[f * apart + s];
    });
    multiply_modes(team, modes, series, kStrip, bases, false, here, there);
  }
};

}  // namespace
}  // namespace tfm
