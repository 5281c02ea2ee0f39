// `em_sweep` of _factor/state_space/em.py, for free loadings on a small panel.
//
// Sums over time are kept for every group and series, so that the loops run across the series.
#pragma once

#include "state_space.h"

namespace tfm {
namespace {

constexpr double kRidge = 1e-10, kJitter = 1e-10;  // As in regressions.py and em.py.

struct EmSweep {
  static constexpr const char* kName = "em_sweep";
  const double *precision, *weighted;  // (times, series)
  const double *weight, *total, *squares, *counts, *least_noise, *constant;
  const int64_t* group;
  const uint8_t* has_row;
  const double *last_loadings, *aggregate_moments, *window_moments;
  double *loadings, *intercepts, *noise, *transition, *shocks, *log_likelihood;
  int64_t series;
  SmoothPath smoother;  // It reads the new transition and shocks, and has no evidence yet.

  int64_t tasks() const { return 1; }
  double work() const { return 0; }
  int64_t scratch_bytes() const {
    const int64_t n = smoother.size + 1, state = smoother.state();
    const int64_t sums = smoother.groups * n * (n + 1) * greater(series, smoother.times);
    return 4 * Arena::bytes<double>(greater(sums, state * state)) + smoother.scratch_bytes();
  }

  template <class Team>
  void run(Team team, int64_t, Arena arena) const {
    regress_series(team, arena);
    regress_factors(team, arena);
    SmoothPath path = smoother;
    const int64_t size = path.size, entries = path.times * path.groups * size;
    double *const matrices = arena.take<double>(entries * size), *const vectors =
                                                                     arena.take<double>(entries);
    gather_evidence(team, matrices, vectors, arena);
    path.matrices = matrices, path.vectors = vectors;
    path.run(team, 0, arena);

    double deviance = *constant + *path.deviance;
    for (int64_t i = 0; i < series; ++i) {
      const double mean = intercepts[i],
                   centred = squares[i] + mean * (mean * weight[i] - 2 * total[i]);
      deviance += centred / noise[i] + counts[i] * __builtin_log(noise[i]);
    }
    *log_likelihood = deviance / -2;
  }

 private:
  template <class Team>
  void regress_series(Team team, Arena arena) const {
    const int64_t size = smoother.size, n = size + 1, groups = smoother.groups, d = series;
    // Entry (a, b) is of the Gram matrix for b up to a, and entry (a, n) of the cross products.
    double* const sums = arena.take<double>(groups * n * (n + 1) * d);
    const auto entry = [=](int64_t g, int64_t a, int64_t b) {
      return sums + ((g * n + a) * (n + 1) + b) * d;
    };
    const auto add = [=](double* to, double share, const double* row) {
      team.each(d, [=](int64_t i) { to[i] += share * row[i]; });
    };
    team.each(groups * n * (n + 1) * d, [=](int64_t i) { sums[i] = 0; });
    for (int64_t t = 0; t < smoother.times; ++t) {
      for (int64_t g = 0; g < groups; ++g) {
        const double* const moments = aggregate_moments + (t * groups + g) * n * n;
        for (int64_t a = 0; a < size; ++a) {
          for (int64_t b = 0; b <= a; ++b)
            add(entry(g, a, b), moments[a * n + b], precision + t * d);
          add(entry(g, size, a), moments[size * n + a], precision + t * d);
          add(entry(g, a, n), moments[size * n + a], weighted + t * d);
        }
      }
    }

    double *const ridged = arena.take<double>(size * size), *const step = arena.take<double>(size);
    for (int64_t i = 0; i < d; ++i) {
      const double share = weight[i] > 0 ? 1 / weight[i] : 0, mean = total[i] * share;
      const auto sum = [=](int64_t a) { return entry(group[i], size, a)[i]; };
      const auto cross = [=](int64_t a) { return entry(group[i], a, n)[i] - sum(a) * mean; };
      const auto gram = [=](int64_t a, int64_t b) {
        return entry(group[i], greater(a, b), lesser(a, b))[i] - sum(a) * sum(b) * share;
      };
      const double* const last = last_loadings + i * size;
      double *const row = loadings + i * size, ridge = kRidge * kRidge, log_det;
      for (int64_t a = 0; a < size; ++a) ridge += kRidge * gram(a, a) / size;
      for (int64_t a = 0; a < size; ++a) {
        step[a] = cross(a);
        for (int64_t b = 0; b < size; ++b) {
          step[a] -= gram(a, b) * last[b];
          ridged[a * size + b] = gram(a, b) + (a == b ? ridge : 0);
        }
      }
      SolveBanded{ridged, step, &log_det, 1, size, 1, 1}.run(team, 0, arena);
      for (int64_t a = 0; a < size; ++a) row[a] = has_row[i] ? last[a] + step[a] : 0;

      double residual = squares[i] - total[i] * mean;
      intercepts[i] = mean;
      for (int64_t a = 0; a < size; ++a) {
        intercepts[i] -= row[a] * sum(a) * share;
        residual -= 2 * row[a] * cross(a);
        for (int64_t b = 0; b < size; ++b) residual += row[a] * row[b] * gram(a, b);
      }
      noise[i] = greater(residual / greater(counts[i], 1.), least_noise[i]);
    }
  }

  template <class Team>
  void regress_factors(Team team, Arena arena) const {
    const int64_t size = smoother.size, state = smoother.state(), past = smoother.lags * size;
    const double* const corner = window_moments + (state - size - past) * (state + 1);
    const auto moment = [=](int64_t i, int64_t j) { return corner[i * state + j]; };
    double *const gram = arena.take<double>(past * past), *const slopes =
                                                              arena.take<double>(past * size);
    team.each(past * past, [=](int64_t i) { gram[i] = moment(i / past, i % past); });
    team.each(past * size, [=](int64_t i) { slopes[i] = moment(i / size, past + i % size); });
    double log_det;
    SolveBanded{gram, slopes, &log_det, 1, past, 1, size}.run(team, 0, arena);
    for (int64_t a = 0; a < size; ++a) {
      team.each(past, [=](int64_t j) { transition[a * past + j] = slopes[j * size + a]; });
      for (int64_t b = 0; b <= a; ++b) {
        const auto term = [=](int64_t j) { return slopes[j * size + a] * moment(j, past + b); };
        shocks[a * size + b] = shocks[b * size + a] =
            moment(past + a, past + b) * (a == b ? 1 + kJitter : 1) -
            team.template sum<double>(past, term);
      }
    }
  }

  template <class Team>
  void gather_evidence(Team team, double* matrices, double* vectors, Arena arena) const {
    const int64_t size = smoother.size, groups = smoother.groups, d = series;
    double *const scaled = arena.take<double>(d), *const pair = arena.take<double>(d);
    for (int64_t g = 0; g < groups; ++g) {
      for (int64_t a = 0; a < size; ++a) {
        team.each(
            d, [=](int64_t i) { scaled[i] = (group[i] == g) * loadings[i * size + a] / noise[i]; });
        for (int64_t t = 0; t < smoother.times; ++t) {
          const double *const own = precision + t * d, *const values = weighted + t * d;
          vectors[(t * groups + g) * size + a] = team.template sum<double>(
              d, [=](int64_t i) { return scaled[i] * (values[i] - own[i] * intercepts[i]); });
        }
        for (int64_t b = 0; b <= a; ++b) {
          team.each(d, [=](int64_t i) { pair[i] = scaled[i] * loadings[i * size + b]; });
          for (int64_t t = 0; t < smoother.times; ++t) {
            const double* const own = precision + t * d;
            double* const matrix = matrices + (t * groups + g) * size * size;
            matrix[a * size + b] = matrix[b * size + a] =
                team.template sum<double>(d, [=](int64_t i) { return pair[i] * own[i]; });
          }
        }
      }
    }
  }
};

}  // namespace
}  // namespace tfm
