// The shrinkage of one spectrum, as in _linalg/shrinkage.py, where no eigenvalue must be zero.
#pragma once

#include "team.h"

namespace tfm {
namespace {

struct Shrinkage {
  static constexpr const char* kName = "shrinkage";
  const float* values;
  float* out;
  int64_t size;
  double ratio, bandwidth;

  int64_t tasks() const { return 1; }
  double work() const { return 0; }
  int64_t scratch_bytes() const { return Arena::bytes<float>(size); }

  template <class Team>
  TFM_TEAM void run(Team team, int64_t, Arena arena) const {
    const int64_t n = size;
    const float *const given = values, c = ratio, h = bandwidth;
    const auto value = [=](int64_t i) {
      return greater(greater(given[i], given[0] * 1e-7f), 1e-20f);
    };
    float *const inverse = arena.take<float>(n), *const result = out;
    team.each(n, [=](int64_t i) { inverse[i] = value(0) / value(i); });
    team.each_own(n, [=](int64_t j) {
      float drift = 0, density = 0;
      for (int64_t i = 0; i < n; ++i) {
        const float apart = 1 - inverse[j] / inverse[i], kernel = 1 / (apart * apart + h * h) / n;
        drift += kernel * apart, density += kernel * h;
      }
      const float amplitude = drift * drift + density * density;
      result[j] =
          1 / (inverse[j] * ((1 - c) * (1 - c) + 2 * c * (1 - c) * drift + c * c * amplitude));
    });
    const float total = team.template sum<float>(n, [=](int64_t i) { return result[i]; });
    const float unit = team.template sum<float>(n, value) / total;
    team.each_own(n, [=](int64_t i) { result[i] *= unit / value(i); });
  }
};

}  // namespace
}  // namespace tfm
