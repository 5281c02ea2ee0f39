// `solve_banded` of _linalg/banded.py, by one pass down the band and one back up.
//
// The way down factors the matrix as U' D U. The way up substitutes, and finds the band of the
// inverse from U and the rows below (Takahashi, Fagan and Chen, 1973).
#pragma once

#include "../teams/team.h"

namespace tfm {
namespace {

struct SolveBanded {
  static constexpr const char* kName = "solve_banded";
  double* band;       // (blocks, size, width * size). It ends as that of the inverse.
  double* solutions;  // (blocks * size, count). They start as the right-hand sides.
  double* log_det;
  int64_t blocks, size, width, count;

  int64_t tasks() const { return 1; }
  double work() const { return 0; }
  int64_t scratch_bytes() const { return 2 * Arena::bytes<double>(width * size); }

  // A row's entry on the diagonal, and how many follow it.
  struct Row {
    double* diagonal;
    int64_t reach;
  };

  template <class Team>
  void run(Team team, int64_t, Arena arena) const {
    const int64_t n = blocks * size, length = width * size, m = count;
    double *const factor = arena.take<double>(length), *const sums = arena.take<double>(length);
    const auto row_at = [&](int64_t i, int64_t within) {
      return Row{band + i * length + within, lesser(length - within, n - i) - 1};
    };
    // The diagonal entry of the row after this one.
    const auto below = [&](double* diagonal, int64_t& within) {
      const bool is_last = ++within == size;
      if (is_last) within = 0;
      return diagonal + length + (is_last ? 1 - size : 1);
    };

    double total = 0;
    for (int64_t i = 0; i < n; ++i) {
      const Row row = row_at(i, i % size);
      double* const own = row.diagonal + 1;
      const double pivot = *row.diagonal, *const known = solutions + i * m;
      total += pivot > 0 ? __builtin_log(pivot) : __builtin_nan("");
      team.each(row.reach, [=](int64_t j) { factor[j] = own[j] / pivot; });
      double* later = row.diagonal;
      for (int64_t j = 0, within = i % size; j < row.reach; ++j) {
        later = below(later, within);
        double *const target = solutions + (i + 1 + j) * m, share = factor[j];
        team.each(row.reach - j, [=](int64_t k) { later[k] -= share * own[j + k]; });
        team.each(m, [=](int64_t c) { target[c] -= share * known[c]; });
      }
    }
    *log_det = total;

    for (int64_t i = n - 1; i >= 0; --i) {
      const int64_t place = i % size;
      const Row row = row_at(i, place);
      double *const own = row.diagonal + 1, *const unknown = solutions + i * m;
      const double pivot = *row.diagonal;
      team.each(row.reach, [=](int64_t j) { factor[j] = own[j] / pivot, sums[j] = 0; });
      team.each(m, [=](int64_t c) { unknown[c] /= pivot; });
      double *later = row.diagonal, variance = 1 / pivot;
      for (int64_t j = 0, within = place; j < row.reach; ++j) {
        later = below(later, within);
        const double *const known = solutions + (i + 1 + j) * m, share = factor[j];
        const int64_t rest = row.reach - j;
        const auto term = [=](int64_t k) { return later[k] * factor[j + k]; };
        own[j] = -sums[j] - team.template sum<double>(rest, term);
        variance -= share * own[j];
        team.each(rest, [=](int64_t k) { sums[j + k] += share * later[k]; });
        team.each(m, [=](int64_t c) { unknown[c] -= share * known[c]; });
      }
      *row.diagonal = variance;
      // The block on the diagonal is symmetric.
      for (int64_t j = 1; place + j < size; ++j) row.diagonal[j * length] = row.diagonal[j];
    }
  }
};

}  // namespace
}  // namespace tfm
