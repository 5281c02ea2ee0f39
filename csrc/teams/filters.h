// Linear filters in the time domain, one for each series. A task is a series.
#pragma once

#include "team.h"

namespace tfm {
namespace {

// The next `count` values that a lag polynomial would turn into zeros.
struct Recursion {
  static constexpr const char* kName = "recursion";
  const float *rows, *polynomials;
  float* out;
  int64_t series, known, order, count;

  int64_t tasks() const { return series; }
  double work() const { return double(series) * count * (order + 32); }
  int64_t scratch_bytes() const {
    return Arena::bytes<float>(known + count) + Arena::bytes<float>(order);
  }

  template <class Team>
  TFM_TEAM void run(Team team, int64_t task, Arena arena) const {
    float *const path = arena.take<float>(known + count), *const weights = arena.take<float>(order);
    const float *const row = rows + task * known, *const last =
                                                      polynomials + task * (order + 1) + order;
    team.each_own(known, [=](int64_t t) { path[t] = row[t]; });
    team.each(order, [=](int64_t j) { weights[j] = -last[-j]; });
    for (int64_t time = known; time < known + count; ++time) {
      const int64_t reach = lesser(time, order);
      const float *const past = path + time - reach, *const own = weights + order - reach;
      const float next =
          team.template sum<float>(reach, [=](int64_t j) { return past[j] * own[j]; });
      float* const result = out + task * count + time - known;
      team.each(1, [=](int64_t) { *result = path[time] = next; });
    }
  }
};

// For each of `widths`, which ascend: the rows through the first so many terms of the response.
struct MovingSums {
  static constexpr const char* kName = "moving_sums";
  const float *rows, *responses;
  float* out;  // (widths, series, length)
  int64_t series, length, terms;
  List widths;

  int64_t tasks() const { return series; }
  double work() const { return double(series) * length * terms; }
  int64_t scratch_bytes() const { return Arena::bytes<float>(terms + length); }

  template <class Team>
  TFM_TEAM void run(Team team, int64_t task, Arena arena) const {
    float *const zeros = arena.take<float>(terms + length), *const now = zeros + terms;
    const float *const row = rows + task * length, *const response = responses + task * terms;
    team.each_own(terms, [=](int64_t t) { zeros[t] = 0; });
    team.each(length, [=](int64_t t) { now[t] = row[t]; });
    int64_t lag = 0;
    for (int64_t k = 0; k < widths.count; ++k) {
      float* const sums = out + (k * series + task) * length;
      const float* const shorter = k ? sums - series * length : nullptr;
      team.each_own(length, [=](int64_t t) { sums[t] = shorter ? shorter[t] : 0; });
      for (; lag + 4 <= widths[k]; lag += 4) {  // Four terms to each store.
        const float a = response[lag], b = response[lag + 1], c = response[lag + 2];
        const float d = response[lag + 3], *const past = now - lag;
        team.each_own(length, [=](int64_t t) {
          sums[t] += a * past[t] + b * past[t - 1] + c * past[t - 2] + d * past[t - 3];
        });
      }
      for (; lag < widths[k]; ++lag) {
        const float a = response[lag], *const past = now - lag;
        team.each_own(length, [=](int64_t t) { sums[t] += a * past[t]; });
      }
    }
  }
};

}  // namespace
}  // namespace tfm
