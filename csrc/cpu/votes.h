// The bootstrap's vote: the threshold at which the resamples' ranks vary least, and their ranks.
#pragma once

#include "runtime.h"
#include "simd.h"

namespace tfm {
namespace {

inline int64_t count_passed(const double* thresholds, int64_t n_thresholds, double value) {
  int64_t low = 0, high = value > thresholds[0] ? n_thresholds : 0;
  while (low < high) {
    const int64_t middle = (low + high) / 2;
    thresholds[middle] < value ? low = middle + 1 : high = middle;
  }
  return low;
}

template <class T>
int vote(const T* spectra, int64_t rows, int64_t size, const double* thresholds,
         int64_t n_thresholds, int64_t min_rank, int64_t max_rank, int64_t* out) {
  // Changes, from one threshold to the next, in the sums of the ranks and of their squares.
  struct Sums {
    int64_t ranks, squares;
  };
  const size_t bytes = (n_thresholds + 1) * sizeof(Sums);
  const Scratch scratch(bytes);
  if (!scratch.data) return TFM_OUT_OF_MEMORY;
  Sums* const drops = static_cast<Sums*>(memset(scratch.data, 0, bytes));
  const int64_t first_row = rows > 1, resamples = rows - first_row;
  for (int64_t b = first_row; b < rows; ++b) {
    for (int64_t j = 0; j < size; ++j) {
      Sums& drop = drops[count_passed(thresholds, n_thresholds, spectra[b * size + j])];
      drop.ranks += 1, drop.squares += 2 * j + 1;
    }
  }

  // The data themselves have this rank or more at the first so many thresholds.
  const auto reach = [&](int64_t rank) {
    if (rank == 0) return n_thresholds;
    return rank > size ? 0 : count_passed(thresholds, n_thresholds, spectra[rank - 1]);
  };
  const int64_t first = reach(max_rank + 1), end = reach(min_rank);
  int64_t chosen = greater<int64_t>(end - 1, 0), uncapped = chosen, least = INT64_MAX;
  Sums sums{resamples * size, resamples * size * size};
  for (int64_t c = 0, least_allowed = INT64_MAX; c < end; ++c) {
    sums.ranks -= drops[c].ranks, sums.squares -= drops[c].squares;
    const int64_t spread = resamples * sums.squares - sums.ranks * sums.ranks;
    if (spread < least) least = spread, uncapped = c;
    if (c >= first && spread < least_allowed) least_allowed = spread, chosen = c;
  }

  out[0] = chosen, out[1] = uncapped < first;
  int64_t* const votes = static_cast<int64_t*>(memset(out + 2, 0, (size + 1) * sizeof(int64_t)));
  for (int64_t b = first_row; b < rows; ++b) {
    int64_t rank = 0;
    while (rank < size && spectra[b * size + rank] > thresholds[chosen]) ++rank;
    ++votes[rank];
  }
  return TFM_OK;
}

}  // namespace
}  // namespace tfm
