// The screen's passes along each series, as in _timeseries/screening. A task is a series.
#pragma once

#include "team.h"

namespace tfm {
namespace {

constexpr float kInfinity = __builtin_huge_valf();

template <class Team, class Read>
TFM_TEAM void count_up(Team team, int32_t length, Read read, int32_t* counts) {
  team.scan(
      length, int32_t{0}, [=](int32_t t) { return int32_t(read(t)); },
      [](int32_t a, int32_t b) { return a + b; }, [=](int64_t t, int32_t sum) { counts[t] = sum; });
}

TFM_TEAM inline float median(float a, float b, float c) {
  return lesser(greater(c, lesser(a, b)), greater(a, b));
}

// Rows in single or double precision, of which only gaps, zeros and ties matter.
struct AnyRows {
  const void* data;
  int64_t is_double, series, length;

  template <class Use>
  TFM_TEAM void with(int64_t row, Use use) const {
    if (is_double) return use(static_cast<const double*>(data) + row * length);
    use(static_cast<const float*>(data) + row * length);
  }
};

struct Packing {
  static constexpr const char* kName = "packing";
  AnyRows rows;
  int64_t* out;  // (2, series, length): the places, and the times.

  int64_t tasks() const { return rows.series; }
  double work() const { return 8. * rows.series * rows.length; }
  int64_t scratch_bytes() const { return 3 * Arena::bytes<int32_t>(rows.length + 1); }

  template <class Team>
  TFM_TEAM void run(Team team, int64_t task, Arena arena) const {
    const int32_t n = rows.length;
    int32_t *const last = arena.take<int32_t>(n + 1), *const is_first = arena.take<int32_t>(n + 1);
    int32_t* const counts = arena.take<int32_t>(n + 1);
    int64_t *const places = out + task * n, *const times = places + rows.series * n;
    rows.with(task, [&](auto row) {
      find_last(team, n, [=](int32_t t) { return row[t] == row[t]; }, last);
      team.each(n, [=](int32_t t) {
        const bool is_new = (t == 0) | (row[t] != row[greater(last[greater(t - 1, 0)], 0)]);
        is_first[t] = (row[t] == row[t]) & is_new;
      });
    });
    count_up(team, n, [=](int32_t t) { return is_first[t]; }, counts);
    const int32_t size = counts[n - 1];
    team.each(n, [=](int32_t t) {
      if (is_first[t]) last[counts[t] - 1] = t;
    });
    team.each(n, [=](int32_t t) {
      places[t] = counts[t] - 1;
      times[t] = size ? last[lesser(t, size - 1)] : n - 1;
    });
  }
};

struct Departures {
  static constexpr const char* kName = "departures";
  static constexpr int kMargin = 3;
  const float* z;
  const int64_t *places, *times, *sizes;
  const uint8_t *holds, *is_excursion;
  float* out;
  int64_t series, length;

  int64_t tasks() const { return series; }
  double work() const { return 8. * series * length; }
  int64_t scratch_bytes() const { return 4 * Arena::bytes<float>(length + 2 * kMargin); }

  template <class Team>
  TFM_TEAM void run(Team team, int64_t task, Arena arena) const {
    const int32_t n = length, room = n + 2 * kMargin;
    const auto within = [=](int64_t t) { return lesser<int64_t>(greater<int64_t>(t, 0), n - 1); };
    const float* const row = z + task * n;
    const int64_t *const when = times + task * n, *const where = places + task * n;
    const uint8_t* const is_away = is_excursion + task * n;
    float *const given = arena.take<float>(room), *const rows = arena.take<float>(room) + kMargin;
    float *const found = arena.take<float>(room), *const result = out + task * n;
    int32_t* const seen = arena.take<int32_t>(room);
    team.each(n, [=](int64_t t) { given[t] = row[within(when[t])]; });
    find_last(team, n, [=](int32_t t) { return !is_away[t] & (given[t] == given[t]); }, seen);
    const float none = __builtin_nanf("");
    team.each(n,
              [=](int64_t t) { rows[t] = given[greater(seen[t], 0)] + (seen[t] < 0 ? none : 0); });
    team.each(kMargin, [=](int64_t t) { rows[-1 - t] = rows[0], rows[n + t] = rows[n - 1]; });

    const int64_t last = within(sizes[task] - 1);
    const auto nearest = [=](int64_t end, int64_t inwards) {
      const auto at = [=](int64_t k) { return rows[lesser(within(end + k * inwards), last)]; };
      return magnitude(at(1) - at(0)) <= magnitude(at(3) - at(0)) ? at(1) : at(3);
    };
    const float kept = sizes[task] > 2;
    const auto departure = [=](int64_t t, float before, float after) {
      const float previous = rows[t - 1], following = rows[t + 1];
      after = is_away[t] ? following : after;
      const float low = lesser(lesser(before, after), greater(previous, following));
      const float high = greater(greater(before, after), lesser(previous, following));
      // A NaN can only lead the rows, and passes on from there.
      return (given[t] - lesser(greater(given[t], low), high)) * kept + 0 * rows[t - 3];
    };
    const auto before = [=](int64_t t) { return median(rows[t - 1], rows[t - 2], rows[t - 3]); };
    const auto after = [=](int64_t t) { return median(rows[t + 1], rows[t + 2], rows[t + 3]); };
    team.each(n, [=](int64_t t) { found[t] = departure(t, before(t), after(t)); });
    const float start = nearest(0, 1), end = holds[task] ? rows[last] : nearest(last, -1);
    team.each(1, [=](int64_t) {
      found[0] = departure(0, start, after(0));
      found[last] = departure(last, last ? before(last) : start, end);
    });
    team.each(n, [=](int64_t t) { result[t] = found[within(where[t])]; });
  }
};

// Between a series' first and last values other than zero: its zeros, and their longest run.
struct Pauses {
  static constexpr const char* kName = "pauses";
  AnyRows rows;
  int64_t* out;  // (series, 4): those two, its values other than zero, and all its values.

  int64_t tasks() const { return rows.series; }
  double work() const { return 8. * rows.series * rows.length; }
  int64_t scratch_bytes() const { return 3 * Arena::bytes<int32_t>(rows.length); }

  template <class Team>
  TFM_TEAM void run(Team team, int64_t task, Arena arena) const {
    const int32_t n = rows.length;
    int32_t *const sale = arena.take<int32_t>(n), *const zeros = arena.take<int32_t>(n);
    int32_t* const longest = arena.take<int32_t>(n);
    int64_t* const result = out + 4 * task;
    rows.with(task, [&](auto row) {
      const auto sells = [=](int64_t t) { return (row[t] < 0) | (row[t] > 0); };
      const int32_t sales = team.template sum<int32_t>(n, sells);
      const int32_t seen =
          team.template sum<int32_t>(n, [=](int64_t t) { return row[t] == row[t]; });
      team.each(1,
                [=](int64_t) { result[0] = result[1] = 0, result[2] = sales, result[3] = seen; });
      if (sales == seen || sales < 2) return;
      find_last(team, n, sells, sale);
      count_up(team, n, [=](int32_t t) { return (row[t] == 0) & (sale[t] >= 0); }, zeros);
      const int32_t end = sale[n - 1];
      team.scan(
          end, int32_t{0}, [=](int32_t t) { return zeros[t] - zeros[greater(sale[t], 0)]; },
          [](int32_t a, int32_t b) { return greater(a, b); },
          [=](int64_t t, int32_t run) { longest[t] = run; });
      team.each(1, [=](int64_t) { result[0] = zeros[end], result[1] = longest[end - 1]; });
    });
  }
};

// At each time, how far all that follows lies above all that came before, less how far below.
struct Breaches {
  static constexpr const char* kName = "breaches";
  const float *z, *ranges;  // (series, 4): what came before the first time, and before the others.
  float* out;
  int64_t series, length;

  int64_t tasks() const { return series; }
  double work() const { return 8. * series * length; }
  int64_t scratch_bytes() const { return 2 * Arena::bytes<float>(length + 1); }

  template <class Team>
  TFM_TEAM void run(Team team, int64_t task, Arena arena) const {
    const int64_t n = length;
    const float *const row = z + task * n, none = -kInfinity;
    float *const past = arena.take<float>(n + 1), *const future = arena.take<float>(n + 1);
    float* const result = out + task * n;
    const auto larger = [](float a, float b) { return b > a ? b : a; };  // It skips a NaN.
    for (int is_up = 0; is_up < 2; ++is_up) {
      const float sign = is_up ? 1 : -1, *const range = ranges + 4 * task + is_up;
      team.each(1, [=](int64_t) { past[0] = range[0]; });
      team.scan(
          n, range[2], [=](int64_t t) { return sign * row[t]; }, larger,
          [=](int64_t t, float top) { past[t + 1] = top; });
      team.scan(
          n, none, [=](int64_t t) { return -sign * row[n - 1 - t]; }, larger,
          [=](int64_t t, float top) { future[n - 1 - t] = -top; });
      team.each(n, [=](int64_t t) {
        const float gap = future[t] - past[t];
        const bool counts = (gap > 0) & (gap < kInfinity) & (row[t] == row[t]);
        result[t] = (is_up ? result[t] : 0) + sign * (counts ? gap : 0);
      });
    }
  }
};

}  // namespace
}  // namespace tfm
