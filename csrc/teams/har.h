// A heterogeneous autoregression's regressors, which never leave the scratch. A task is a series.
#pragma once

#include "team.h"

namespace tfm {
namespace {

// The columns are the regressors, each after the first less the first, and then the target.
struct Har {
  const float* rows;
  int64_t series, length, period, has_unit_root;
  List lags, windows;  // Both ascend, and the windows are powers of two.

  TFM_BOTH int64_t width() const { return lags.count + windows.count; }
  TFM_BOTH int64_t warm_up() const { return period * (lags.count ? lags[lags.count - 1] : 1); }
  TFM_BOTH int64_t levels() const { return windows.count ? log2(windows[windows.count - 1]) : 0; }
  int64_t scratch_bytes() const { return Arena::bytes<float>(levels() * length); }
  double work() const { return double(series) * length * (levels() + width()); }

  TFM_BOTH static int64_t log2(int64_t window) {
    int64_t level = 0;
    while (window >>= 1) ++level;
    return level;
  }

  struct Columns {
    const Har& har;
    const float *row, *means;

    // From the first time that has all its lags, before the first column is taken off.
    TFM_TEAM const float* source(int64_t column) const {
      const int64_t start = har.warm_up(), n_lags = har.lags.count;
      if (column == har.width()) return row + start;
      if (column < n_lags) return row + start - har.lags[column] * har.period;
      const int64_t level = log2(har.windows[n_lags ? column - n_lags : har.width() - 1 - column]);
      return (level ? means + (level - 1) * har.length : row) + start - har.period;
    }

    // Calls use(f), where f(i) is the column's value number i, or its change from there.
    template <class Use>
    TFM_TEAM void with(int64_t column, bool is_differenced, Use use) const {
      const float *const own = source(column), *const first = source(0);
      const float share = column && (column < har.width() || har.has_unit_root);
      const auto value = [=](int64_t i) { return own[i] - share * first[i]; };
      if (!is_differenced) return use(value);
      use([=](int64_t i) { return value(i + 1) - value(i); });
    }
  };

  // Each level of the means is that of two of the level below.
  template <class Team>
  TFM_TEAM Columns columns(Team team, int64_t task, Arena& arena) const {
    float* const means = arena.take<float>(levels() * length);
    const float* below = rows + task * length;
    for (int64_t level = 0; level < levels(); ++level) {
      const int64_t shift = lesser(period << level, length);
      float* const above = means + level * length;
      team.each_own(shift, [=](int64_t t) { above[t] = below[t]; });
      team.each(length - shift,
                [=](int64_t t) { above[shift + t] = 0.5f * (below[shift + t] + below[t]); });
      below = above;
    }
    return {*this, rows + task * length, means};
  }
};

struct HarProducts {
  static constexpr const char* kName = "har_products";
  static constexpr int64_t kStretch = 768;  // Of times, whose columns stay in the first cache.
  Har har;
  const uint8_t* usable;  // (series or 1, count), or null.
  double* out;            // (series, width + 1, width + 1)
  int64_t count, is_differenced, usable_stride;

  int64_t tasks() const { return har.series; }
  double work() const { return har.work() * har.width(); }
  int64_t scratch_bytes() const {
    return har.scratch_bytes() + Arena::bytes<float>((har.width() + 1) * kStretch);
  }

  template <class Team>
  TFM_TEAM void run(Team team, int64_t task, Arena arena) const {
    const Har::Columns columns = har.columns(team, task, arena);
    const int64_t size = har.width() + 1;
    float* const block = arena.take<float>(size * kStretch);
    double* const sums = out + task * size * size;
    team.each(size * size, [=](int64_t i) { sums[i] = 0; });
    for (int64_t first = 0; first < count; first += kStretch) {
      const int64_t times = lesser(count - first, int64_t{kStretch});
      for (int64_t j = 0; j < size; ++j) {
        float* const own = block + j * kStretch;
        columns.with(j, is_differenced, [&](auto value) {
          team.each_own(times, [=](int64_t i) { own[i] = value(first + i); });
        });
        if (usable) {
          const uint8_t* const mask = usable + task * usable_stride + first;
          team.each_own(times, [=](int64_t i) { own[i] *= mask[i]; });
        }
        for (int64_t k = 0; k <= j; ++k) {
          const float* const other = block + k * kStretch;
          const float sum =
              team.template sum<float>(times, [=](int64_t i) { return own[i] * other[i]; });
          team.each_own(1, [=](int64_t) { sums[k * size + j] = sums[j * size + k] += sum; });
        }
      }
    }
  }
};

struct HarColumns {
  static constexpr const char* kName = "har_columns";
  Har har;
  const int64_t* places;
  float* out;  // (series, width + 1, count)
  int64_t count, is_differenced;

  int64_t tasks() const { return har.series; }
  double work() const { return har.work(); }
  int64_t scratch_bytes() const { return har.scratch_bytes(); }

  template <class Team>
  TFM_TEAM void run(Team team, int64_t task, Arena arena) const {
    const Har::Columns columns = har.columns(team, task, arena);
    const int64_t last = har.length - har.warm_up() - is_differenced - 1, *const at = places;
    for (int64_t j = 0; j <= har.width(); ++j) {
      float* const own = out + (task * (har.width() + 1) + j) * count;
      columns.with(j, is_differenced, [&](auto value) {
        // The host cannot check the places without a wait.
        team.each_own(count,
                      [=](int64_t i) { own[i] = value(lesser(greater<int64_t>(at[i], 0), last)); });
      });
    }
  }
};

struct HarResiduals {
  static constexpr const char* kName = "har_residuals";
  Har har;
  const float* slopes;  // (series, width)
  float* out;           // (series, length - warm_up)

  int64_t tasks() const { return har.series; }
  double work() const { return har.work(); }
  int64_t scratch_bytes() const { return har.scratch_bytes(); }

  template <class Team>
  TFM_TEAM void run(Team team, int64_t task, Arena arena) const {
    const Har::Columns columns = har.columns(team, task, arena);
    const int64_t count = har.length - har.warm_up();
    const float* const target = columns.source(har.width());
    float* const rest = out + task * count;
    team.each_own(count, [=](int64_t i) { rest[i] = target[i]; });
    for (int64_t j = 0; j < har.width(); ++j) {
      const float slope = slopes[task * har.width() + j];
      columns.with(j, false, [&](auto value) {
        team.each_own(count, [=](int64_t i) { rest[i] -= slope * value(i); });
      });
    }
  }
};

}  // namespace
}  // namespace tfm
