// Whether a member's ranges and first rows rule out wild values, as in _estimation/outliers.py.
#pragma once

#include "../teams/screening.h"

namespace tfm {
namespace {

struct AreCalm {
  static constexpr const char* kName = "are_calm";
  AnyRows ranges;
  const void *means, *rows;  // In the dtype of the ranges. The rows are (members, times, cells).
  uint8_t* out;
  int64_t times, least_rows;
  double of_median, of_row;

  int64_t tasks() const { return ranges.series; }
  double work() const { return double(ranges.series) * ranges.length; }
  int64_t scratch_bytes() const { return 0; }

  template <class Team>
  void run(Team team, int64_t member, Arena) const {
    ranges.with(member, [&](auto range) {
      using Row = decltype(range);
      const int64_t n = ranges.length;
      const auto norm = [&](auto value) {
        const auto square = [=](int64_t i) {
          return value(i) == value(i) ? double(value(i)) * value(i) : 0;
        };
        return __builtin_sqrt(team.template sum<double>(n, square));
      };
      double peak = 0;
      for (int64_t i = 0; i < n; ++i) peak = greater<double>(range[i], peak);
      const int64_t wide =
          team.template sum<int64_t>(n, [=](int64_t i) { return peak < of_median * range[i]; });
      const double total = norm([=](int64_t i) { return range[i]; });
      const Row mean = static_cast<Row>(means) + member * n;
      int64_t large = 0;
      for (int64_t t = 0; t < times; ++t) {
        const Row row = static_cast<Row>(rows) + (member * times + t) * n;
        large += total < of_row * norm([=](int64_t i) { return row[i] - mean[i]; });
      }
      out[member] = 2 * wide > n && large >= least_rows;
    });
  }
};

}  // namespace
}  // namespace tfm
