// The updates of conjugate gradients on the gaps, in place. A task is a stretch of the vectors.
#pragma once

#include "team.h"

namespace tfm {
namespace {

constexpr int64_t kVectorStretch = 1 << 14;  // As in ops/_teams.py.
constexpr float kTiny = 1e-30f;

// A solver's numbers stay on its device.
struct Progress {
  float last_size, largest_move, needed_steps;
};

// The inner product, unless it is given.
template <class Team>
TFM_TEAM float inner(Team team, const float* given, int64_t count, const float* a, const float* b) {
  return given ? *given : team.template sum<float>(count, [=](int64_t i) { return a[i] * b[i]; });
}

struct NextDirection {
  static constexpr const char* kName = "next_direction";
  float* direction;
  const float *residual, *image, *gaps, *size;
  const Progress* progress;
  float* sums;  // The size, and then the squares of the new direction in each task.
  int64_t count;

  int64_t tasks() const { return ceil_div(count, kVectorStretch); }
  double work() const { return 2. * count; }
  int64_t scratch_bytes() const { return 0; }

  template <class Team>
  TFM_TEAM void run(Team team, int64_t task, Arena) const {
    const int64_t first = task * kVectorStretch, n = lesser(count - first, int64_t{kVectorStretch});
    const float now = greater(inner(team, size, count, residual, image), float{kTiny});
    const float kept = now / progress->last_size;
    const float *const pull = image + first, *const mask = gaps + first;
    float *const own = direction + first, *const result = sums;
    team.each_own(n, [=](int64_t i) { own[i] = kept * own[i] + pull[i] * mask[i]; });
    const float sum = team.template sum<float>(n, [=](int64_t i) { return own[i] * own[i]; });
    team.each_own(1, [=](int64_t) {
      result[1 + task] = sum;
      if (task == 0) result[0] = now;
    });
  }
};

struct ConjugateStep {
  static constexpr const char* kName = "conjugate_step";
  float *solution, *residual;
  const float *direction, *image, *gaps, *curvature, *sums;
  const Progress* progress;
  Progress* out;
  int64_t count, number;
  double small_move;

  TFM_BOTH int64_t tasks() const { return ceil_div(count, kVectorStretch); }
  double work() const { return 4. * count; }
  int64_t scratch_bytes() const { return 0; }

  template <class Team>
  TFM_TEAM void run(Team team, int64_t task, Arena) const {
    const int64_t first = task * kVectorStretch, n = lesser(count - first, int64_t{kVectorStretch});
    const float now = sums[0], bend = inner(team, curvature, count, direction, image);
    const float step = progress->needed_steps >= number && bend > kTiny ? now / bend : 0;
    const float *const along = direction + first, *const pull = image + first;
    const float *const mask = gaps + first, *const parts = sums + 1;
    float *const moved = solution + first, *const left = residual + first;
    team.each_own(
        n, [=](int64_t i) { moved[i] += step * along[i], left[i] -= step * pull[i] * mask[i]; });
    if (task) return;
    const float move =
        step * step * team.template sum<float>(tasks(), [=](int64_t i) { return parts[i]; });
    const float largest = greater(progress->largest_move, move);
    const Progress next{now, largest,
                        progress->needed_steps + (move > float(small_move) * largest)};
    Progress* const result = out;
    team.each_own(1, [=](int64_t) { *result = next; });
  }
};

}  // namespace
}  // namespace tfm
