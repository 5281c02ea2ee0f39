// All rounds of the pooled regression in _timeseries/pooling.py, whose names it has.
//
// Every round adds up over the series, so one team does it all, with its loops across the series.
#pragma once

#include "team.h"

namespace tfm {
namespace {

// A vector or a symmetric matrix for each series, whose entries lie side by side.
struct BySeries {
  double* data;
  int64_t series;
  TFM_TEAM double* operator()(int64_t i) const { return data + i * series; }
  TFM_TEAM double* operator()(int64_t i, int64_t j) const {
    return (*this)(greater(i, j) * (greater(i, j) + 1) / 2 + lesser(i, j));
  }
};

// Goodnight's (1979) sweep, which leaves minus the inverse of a positive definite matrix.
template <class Team>
TFM_TEAM void sweep(Team team, BySeries matrix, int64_t size, double* ratio) {
  const int64_t n = matrix.series;
  for (int64_t k = 0; k < size; ++k) {
    double* const pivot = matrix(k, k);
    team.each_own(n, [=](int64_t s) { pivot[s] = -1 / pivot[s]; });
    // From the last row up, so that each finds the pivot's column as it was above itself.
    for (int64_t i = size - 1; i >= 0; --i) {
      if (i == k) continue;
      double* const beside = matrix(i, k);
      team.each_own(n, [=](int64_t s) { ratio[s] = -beside[s] * pivot[s]; });
      for (int64_t j = 0; j <= i; ++j) {
        double *const entry = matrix(i, j), *const other = matrix(j, k);
        if (j != k) team.each_own(n, [=](int64_t s) { entry[s] -= ratio[s] * other[s]; });
      }
      team.each_own(n, [=](int64_t s) { beside[s] = ratio[s]; });
    }
  }
}

struct PooledSlopes {
  static constexpr const char* kName = "pooled_rounds";
  const double *sums, *counts;
  float* out;
  int64_t series, width, rounds;
  double size, spread, dof;

  TFM_BOTH int64_t triangle() const { return (width + 1) * (width + 2) / 2; }
  int64_t tasks() const { return 1; }
  double work() const { return 0; }
  int64_t scratch_bytes() const {
    return 2 * Arena::bytes<double>(triangle() * series) +
           3 * Arena::bytes<double>(width * series) + 6 * Arena::bytes<double>(series) +
           4 * Arena::bytes<double>(triangle());
  }

  template <class Team>
  TFM_TEAM void run(Team team, int64_t, Arena arena) const {
    const int64_t n = series, last = width;
    const auto take = [&](int64_t rows) { return BySeries{arena.take<double>(rows * n), n}; };
    const BySeries products = take(triangle()), inverse = take(triangle());
    const BySeries precision = take(width), slopes = take(width), spare = take(width);
    double *const count = take(1).data, *const floor = take(1).data, *const weight = take(1).data;
    double *const typicality = take(1).data, *const first = take(1).data,
                  *const second = take(1).data;
    const BySeries information{arena.take<double>(triangle()), 1};
    double *const variances = arena.take<double>(triangle()), *const pulled =
                                                                  arena.take<double>(triangle());
    double* const shared = arena.take<double>(triangle());
    const auto each = [&](auto f) { team.each_own(n, f); };
    const auto sum = [&](auto f) { return team.template sum<double>(n, f); };
    const auto set = [&](double* entry, double value) {
      team.each(1, [=](int64_t) { *entry = value; });
    };
    // Adds the posterior covariance times `spare` to the slopes.
    const auto add_to_slopes = [&] {
      for (int64_t i = 0; i < last; ++i) {
        for (int64_t j = 0; j < last; ++j) {
          double *const slope = slopes(i), *const entry = inverse(i, j), *const other = spare(j);
          each([=](int64_t s) { slope[s] -= entry[s] * other[s]; });
        }
      }
    };

    const double *const given = sums, *const observations = counts, prior = spread * spread,
                        nu = dof;
    each([=](int64_t s) {
      double trace = 0;
      for (int64_t i = 0; i <= last; ++i) {
        const double* const row = given + (s * (last + 1) + i) * (last + 1);
        for (int64_t j = 0; j <= i; ++j) products(i, j)[s] = row[j];
        trace += row[i];
      }
      count[s] = greater(observations[s], 1.), typicality[s] = 1;
      floor[s] = 1e-6 * trace / (last + 1) / count[s] + 1e-12;
      weight[s] = 1 / (products(last, last)[s] / count[s] + floor[s]);  // One over the noise.
    });
    team.each(last, [=](int64_t i) { variances[i] = prior; });

    for (int64_t round = 0; round < rounds; ++round) {
      for (int64_t i = 0; i < last; ++i) {
        for (int64_t j = 0; j <= i; ++j) {
          double *const entry = inverse(i, j), *const gram = products(i, j);
          each([=](int64_t s) { entry[s] = gram[s] * weight[s]; });
        }
        double *const own = precision(i), *const diagonal = inverse(i, i), *const slope = slopes(i);
        double *const target = spare(i), *const cross = products(last, i);
        const double sharpness = 1 / variances[i];
        each([=](int64_t s) {
          diagonal[s] += own[s] = typicality[s] * sharpness;
          target[s] = cross[s] * weight[s], slope[s] = 0;
        });
      }
      sweep(team, inverse, last, first);
      add_to_slopes();

      for (int64_t i = 0; i < last; ++i) {
        double *const own = precision(i), *const slope = slopes(i);
        for (int64_t j = 0; j <= i; ++j) {
          double *const entry = inverse(i, j), *const other = precision(j);
          const double unit = i == j;
          const double total =
              sum([=](int64_t s) { return own[s] * (unit + entry[s] * other[s]); });
          set(information(i, j), total + unit / (size * size));
        }
        set(pulled + i, sum([=](int64_t s) { return own[s] * slope[s]; }));
      }
      sweep(team, information, last, shared);
      team.each(1, [=](int64_t) {
        for (int64_t i = 0; i < last; ++i) {
          shared[i] = 0;
          for (int64_t j = 0; j < last; ++j) shared[i] -= *information(i, j) * pulled[j];
        }
      });
      for (int64_t i = 0; i < last; ++i) {
        double *const target = spare(i), *const own = precision(i);
        const double mean = shared[i];
        each([=](int64_t s) { target[s] = own[s] * mean; });
      }
      add_to_slopes();

      double *const measured = first, *const distance = second;
      each([=](int64_t s) { measured[s] = distance[s] = 0; });
      for (int64_t i = 0; i < last; ++i) {
        double *const own = precision(i), *const diagonal = inverse(i, i), *const slope = slopes(i);
        const double mean = shared[i];
        const auto known = [=](int64_t s) { return greater(1 + diagonal[s] * own[s], 0.); };
        const auto apart = [=](int64_t s) { return (slope[s] - mean) * (slope[s] - mean); };
        const double scatter = sum([=](int64_t s) { return typicality[s] * apart(s); }) + prior;
        const double sharpness = (sum(known) + 1) / scatter;
        each([=](int64_t s) { measured[s] += known(s), distance[s] += apart(s) * sharpness; });
        set(variances + i, 1 / sharpness);
      }
      double *const errors = second, *const squares = products(last, last);
      each([=](int64_t s) {
        typicality[s] = (nu + measured[s]) / (nu + distance[s]);
        errors[s] = squares[s];
      });
      for (int64_t i = 0; i < last; ++i) {
        double *const slope = slopes(i), *const cross = products(last, i);
        each([=](int64_t s) { errors[s] -= 2 * slope[s] * cross[s]; });
        for (int64_t j = 0; j <= i; ++j) {
          double *const other = slopes(j), *const gram = products(i, j);
          const double twice = i == j ? 1 : 2;
          each([=](int64_t s) { errors[s] += twice * slope[s] * other[s] * gram[s]; });
        }
      }
      each([=](int64_t s) {
        weight[s] = 1 / (greater(errors[s], 0.) / greater(count[s] - measured[s], 1.) + floor[s]);
      });
    }
    float* const result = out;
    each([=](int64_t s) {
      for (int64_t i = 0; i < last; ++i) result[s * last + i] = float(slopes(i)[s]);
    });
  }
};

}  // namespace
}  // namespace tfm
