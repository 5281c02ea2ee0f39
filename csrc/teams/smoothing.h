// Lines across gaps, and the seasonal component that rests on them. A task is a series.
#pragma once

#include "team.h"

namespace tfm {
namespace {

// `out` is apart from `row`, and `ends` is scratch of twice their length.
template <class Team>
TFM_TEAM void interpolate(Team team, int32_t length, const float* row, const uint8_t* observed,
                          int32_t* ends, float* out) {
  const int32_t seen = team.template sum<int32_t>(length, [=](int64_t t) { return observed[t]; });
  if (seen == 0) return team.each(length, [=](int64_t t) { out[t] = 0; });
  if (seen == length) return team.each(length, [=](int64_t t) { out[t] = row[t]; });
  int32_t *const before = ends, *const after = ends + length;
  const int32_t last = length - 1;
  find_last(team, length, [=](int32_t t) { return observed[t]; }, before);
  find_last(team, length, [=](int32_t t) { return observed[last - t]; }, after);
  team.each(length, [=](int32_t t) {
    const int32_t next = last - after[last - t], left = before[t] < 0 ? next : before[t];
    const int32_t right = next > last ? left : next;
    const float share = float(t - left) / float(greater(right - left, 1));
    out[t] = row[left] + share * (row[right] - row[left]);
  });
}

struct Interpolated {
  static constexpr const char* kName = "interpolated";
  const float* rows;
  const uint8_t* observed;
  float* out;
  int64_t series, length;

  int64_t tasks() const { return series; }
  double work() const { return 4. * series * length; }
  int64_t scratch_bytes() const { return Arena::bytes<int32_t>(2 * length); }

  template <class Team>
  TFM_TEAM void run(Team team, int64_t task, Arena arena) const {
    const int64_t first = task * length;
    interpolate(team, length, rows + first, observed + first, arena.take<int32_t>(2 * length),
                out + first);
  }
};

struct SeasonalProfile {
  static constexpr const char* kName = "seasonal_profile";
  static constexpr int64_t kLeastWidth = 128;  // Short cycles are taken several at a time.
  const float* rows;
  const uint8_t* observed;
  float* out;
  int64_t series, length;
  List periods;

  int64_t tasks() const { return series; }
  double work() const { return 16. * series * length; }
  int64_t scratch_bytes() const {
    return Arena::bytes<int32_t>(2 * length) + Arena::bytes<double>(length + 1) +
           5 * Arena::bytes<float>(length + 2 * kLeastWidth);
  }

  template <class Team>
  TFM_TEAM void run(Team team, int64_t task, Arena arena) const {
    const int64_t n = length, room = n + 2 * kLeastWidth;
    const float* const row = rows + task * n;
    const uint8_t* const seen = observed + task * n;
    int32_t* const ends = arena.take<int32_t>(2 * n);
    double* const running = arena.take<double>(n + 1);
    float *const rest = arena.take<float>(room), *const lines = arena.take<float>(room);
    float *const sums = arena.take<float>(room), *const counts = arena.take<float>(room);
    float *const means = arena.take<float>(room), *const profile = out + task * n;
    team.each(n, [=](int64_t t) { profile[t] = 0; });
    team.each(1, [=](int64_t) { running[0] = 0; });

    for (int64_t pass = 0; pass < periods.count; ++pass) {
      const int64_t period = periods[pass], early = period / 2, inner = n - period + 1;
      team.each(n, [=](int64_t t) { rest[t] = row[t] - profile[t]; });
      interpolate(team, n, rest, seen, ends, lines);
      team.scan(
          n, 0., [=](int64_t t) { return double(lines[t]); },
          [](double a, double b) { return a + b; },
          [=](int64_t t, double total) { running[t + 1] = total; });
      const float share = 1.f / period;
      team.each(inner, [=](int64_t t) {
        lines[early + t] = float(running[t + period] - running[t]) * share;
      });
      team.each(period - 1, [=](int64_t t) {
        lines[t < early ? t : inner + t] = lines[t < early ? early : early + inner - 1];
      });
      team.each(n, [=](int64_t t) { rest[t] = (rest[t] - lines[t]) * seen[t]; });

      const int64_t width = round_up(kLeastWidth, period);
      team.each_own(width, [=](int64_t i) { sums[i] = counts[i] = 0; });
      for (int64_t first = 0; first < n; first += width) {
        team.each_own(lesser(width, n - first),
                      [=](int64_t i) { sums[i] += rest[first + i], counts[i] += seen[first + i]; });
      }
      const float squares =
          team.template sum<float>(n, [=](int64_t t) { return rest[t] * rest[t]; });
      team.each(period, [=](int64_t phase) {
        for (int64_t i = phase + period; i < width; i += period) {
          sums[phase] += sums[i], counts[phase] += counts[i];
        }
      });
      const float total = team.template sum<float>(period, [=](int64_t i) { return counts[i]; });
      const float freedom =
          total - team.template sum<float>(period, [=](int64_t i) { return counts[i] > 0; });
      const float explained = team.template sum<float>(
          period, [=](int64_t i) { return sums[i] * sums[i] / greater(counts[i], 1.f); });
      const float within = greater(squares - explained, 0.f) / greater(freedom, 1.f);
      const float between = greater(squares / greater(total, 1.f) - within, 0.f) * (freedom > 0);
      team.each(period, [=](int64_t phase) {
        const float mean = sums[phase] * between / (counts[phase] * between + within + 1e-20f);
        for (int64_t i = phase; i < width; i += period) means[i] = mean;
      });
      for (int64_t first = 0; first < n; first += width) {
        team.each(lesser(width, n - first), [=](int64_t i) { profile[first + i] += means[i]; });
      }
    }
  }
};

}  // namespace
}  // namespace tfm
