// Products with a Kronecker product of square matrices, on strips that stay in the cache.
#pragma once

#include "team.h"

namespace tfm {
namespace {

// `here` is (series, width), and `there` is as large. They swap at each mode, and `here` ends as
// the product. The matrices lie end to end.
template <class Team>
TFM_TEAM void multiply_modes(Team team, const List& modes, int64_t series, int64_t width,
                             const float* matrix, bool is_transposed, float*& here, float*& there) {
  for (int64_t k = 0, before = 1; k < modes.count; before *= modes[k++]) {
    const int64_t size = modes[k], columns = series / before / size * width;
    const Strided factor{matrix, is_transposed ? 1 : size, is_transposed ? size : 1};
    team.multiply(before, size, size, columns, factor, here, there);
    float* const done = there;
    there = here, here = done, matrix += size * size;
  }
}

// A task is a strip of times, for all series of one member.
struct KroneckerProduct {
  static constexpr const char* kName = "kronecker_product";
  static constexpr int kWidth = 3 * kStrip;
  const float *rows, *matrices;
  float* out;  // (members, series, length), as the rows are.
  int64_t members, series, length, is_transposed;
  List modes;

  TFM_BOTH int64_t strips() const { return ceil_div(length, kWidth); }
  int64_t tasks() const { return members * strips(); }
  double work() const { return 8. * members * series * length; }
  int64_t scratch_bytes() const { return 2 * Arena::bytes<float>(series * kWidth); }

  template <class Team>
  TFM_TEAM void run(Team team, int64_t task, Arena arena) const {
    const int64_t n = length, first = task % strips() * kWidth;
    const int64_t count = lesser<int64_t>(n - first, kWidth), width = round_up(count, kStrip);
    const int64_t corner = task / strips() * series * n + first;
    float *here = arena.take<float>(series * kWidth), *there = arena.take<float>(series * kWidth);
    team.copy(series, count, rows + corner, n, here, width, width);
    multiply_modes(team, modes, series, width, matrices, is_transposed, here, there);
    team.copy(series, count, here, width, out + corner, n, count);
  }
};

}  // namespace
}  // namespace tfm
