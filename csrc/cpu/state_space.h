// `smooth_path` of _factor/state_space/path.py, whose names it has.
#pragma once

#include "banded.h"

namespace tfm {
namespace {

struct SmoothPath {
  static constexpr const char* kName = "smooth_path";
  const double *matrices, *vectors, *volatility, *weights;
  const double *transition, *shocks, *initial_mean, *initial_covariance;
  double *precision, *means, *covariances;  // The bands are laid out as in banded.h.
  double *deviance, *aggregate_moments, *window_moments;
  int64_t times, groups, width, size, lags;

  int64_t state() const { return width * size; }
  int64_t length() const { return (times + width - 1) * size; }
  int64_t tasks() const { return 1; }
  double work() const { return 0; }
  int64_t scratch_bytes() const {
    return Arena::bytes<double>(length()) + 3 * Arena::bytes<double>(state() * state()) +
           2 * Arena::bytes<double>(state());
  }

  template <class Team>
  void run(Team team, int64_t, Arena arena) const {
    double* const information = arena.take<double>(length());
    team.each(length(), [=](int64_t i) { information[i] = 0; });
    team.each(length() * state(), [=](int64_t i) { precision[i] = 0; });
    const double constant = add_initial(team, information, arena) + add_shocks(team, arena);
    for (int64_t t = 0; t < times; ++t) {
      for (int64_t g = 0; g < groups; ++g) add_evidence(t, g, information);
    }

    double log_det;
    team.each(length(), [=](int64_t i) { means[i] = information[i]; });
    team.each(length() * state(), [=](int64_t i) { covariances[i] = precision[i]; });
    SolveBanded{covariances, means, &log_det, times + width - 1, size, width, 1}.run(team, 0,
                                                                                     arena);
    const auto term = [=](int64_t i) { return information[i] * means[i]; };
    *deviance = constant + log_det - team.template sum<double>(length(), term);

    for (int64_t t = 0; t < times; ++t) {
      for (int64_t g = 0; g < groups; ++g) find_aggregate_moments(t, g);
    }
    find_window_moments(team);
  }

 private:
  // Row i of a dense matrix has its band from this column on.
  int64_t band_start(int64_t i) const { return i - i % size; }

  // Inverts a copy of the matrix, and solves for `count` columns. Gives the log determinant.
  template <class Team>
  static double invert(Team team, const double* matrix, int64_t n, double* inverse, double* columns,
                       int64_t count, Arena arena) {
    double log_det;
    team.each(n * n, [=](int64_t i) { inverse[i] = matrix[i]; });
    SolveBanded{inverse, columns, &log_det, 1, n, 1, count}.run(team, 0, arena);
    return log_det;
  }

  template <class Team>
  double add_initial(Team team, double* information, Arena arena) const {
    const int64_t n = state() - size;
    double* const inverse = arena.take<double>(n * n);
    team.each(n, [=](int64_t i) { information[i] = initial_mean[i]; });
    double constant = invert(team, initial_covariance, n, inverse, information, 1, arena);
    for (int64_t i = 0; i < n; ++i) {
      const int64_t first = band_start(i);
      constant += initial_mean[i] * information[i];
      team.each(n - first,
                [=](int64_t j) { precision[i * state() + j] = inverse[i * n + first + j]; });
    }
    return constant;
  }

  template <class Team>
  double add_shocks(Team team, Arena arena) const {
    const int64_t past = lags * size, n = past + size;
    const auto filter = [=](int64_t a, int64_t j) {
      return j < past ? -transition[a * past + j] : double(j - past == a);
    };
    double *const inverse = arena.take<double>(size * size), *const solved =
                                                                 arena.take<double>(size * n);
    double* const one_shock = arena.take<double>(n * state());  // The band of B' Q^-1 B.
    team.each(size * n, [=](int64_t i) { solved[i] = filter(i / n, i % n); });
    double constant = times * invert(team, shocks, size, inverse, solved, n, arena);
    team.each(n * state(), [=](int64_t i) { one_shock[i] = 0; });
    for (int64_t i = 0; i < n; ++i) {
      for (int64_t a = 0; a < size; ++a) {
        const double share = filter(a, i), *const row = solved + a * n + band_start(i);
        team.each(n - band_start(i),
                  [=](int64_t j) { one_shock[i * state() + j] += share * row[j]; });
      }
    }
    for (int64_t t = 0; t < times; ++t) {
      double *const rows = precision + ((t + width) * size - n) * state(),
                    share = 1 / volatility[t];
      team.each(n * state(), [=](int64_t i) { rows[i] += share * one_shock[i]; });
      constant += size * __builtin_log(volatility[t]);
    }
    return constant;
  }

  // f(l, k, w_l w_{l+k}), for each pair of a group's weights that are not zero.
  template <class F>
  void for_each_pair(int64_t group, F f) const {
    const double* const own = weights + group * width;
    for (int64_t l = 0; l < width; ++l) {
      for (int64_t k = 0; own[l] != 0 && l + k < width; ++k) {
        if (own[l + k] != 0) f(l, k, own[l] * own[l + k]);
      }
    }
  }

  void add_evidence(int64_t t, int64_t group, double* information) const {
    const double* const vector = vectors + (t * groups + group) * size;
    const double* const matrix = matrices + (t * groups + group) * size * size;
    for (int64_t a = 0; a < size; ++a) {
      if (matrix[a * size + a] == 0) continue;  // As it is for a slow group at most times.
      for (int64_t l = 0; l < width; ++l) {
        information[(t + l) * size + a] += weights[group * width + l] * vector[a];
      }
      for_each_pair(group, [=](int64_t l, int64_t k, double product) {
        double* const row = precision + ((t + l) * size + a) * state() + k * size;
        for (int64_t b = 0; b < size; ++b) row[b] += product * matrix[a * size + b];
      });
    }
  }

  void find_aggregate_moments(int64_t t, int64_t group) const {
    const int64_t n = size + 1;
    double *const out = aggregate_moments + (t * groups + group) * n * n, *const mean =
                                                                              out + size * n;
    for (int64_t a = 0; a < size; ++a) {
      double sum = 0;
      for (int64_t l = 0; l < width; ++l)
        sum += weights[group * width + l] * means[(t + l) * size + a];
      mean[a] = out[a * n + size] = sum;
    }
    mean[size] = 1;
    for (int64_t a = 0; a < size; ++a) {
      for (int64_t b = 0; b <= a; ++b) {
        double sum = mean[a] * mean[b];
        for_each_pair(group, [&](int64_t l, int64_t k, double product) {
          const double* const block = covariances + (t + l) * size * state() + k * size;
          sum += product * (block[a * state() + b] + (k ? block[b * state() + a] : 0));
        });
        out[a * n + b] = out[b * n + a] = sum;
      }
    }
  }

  template <class Team>
  void find_window_moments(Team team) const {
    const int64_t n = state();
    team.each(n * n, [=](int64_t i) { window_moments[i] = 0; });
    for (int64_t i = 0; i < n; ++i) {
      double* const out = window_moments + i * n + i;
      const int64_t within = i % size;
      for (int64_t t = 0; t < times; ++t) {
        const double *const mean = means + t * size + i, share = 1 / (volatility[t] * times);
        const double* const covariance = covariances + (t * size + i) * n + within;
        team.each(n - i, [=](int64_t j) { out[j] += share * (mean[0] * mean[j] + covariance[j]); });
      }
      for (int64_t j = 1; i + j < n; ++j) out[j * n] = out[j];
    }
  }
};

}  // namespace
}  // namespace tfm
