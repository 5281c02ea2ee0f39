// Many steps of AdamW on the correction's network, as in _forecast/correction/training.py.
//
// A task is a member, which never needs another, so the threads do not meet between the steps.
#pragma once

#include "team.h"

namespace tfm {
namespace {

struct TrainingSteps {
  static constexpr const char* kName = "training_steps";
  static constexpr int kOutputs = 3;
  float* vectors;  // The weights, their running mean, and Adam's two moments.
  const float *inputs, *errors, *importances, *levels, *quantiles;
  const int64_t* rows;  // (steps, members, batch)
  const float* rates;   // (steps)
  int64_t steps, members, batch, n_inputs, width, n_levels;
  double kept, averaging, forgetting[2];

  int64_t size() const { return (n_inputs + width + 2 + kOutputs) * width; }
  int64_t tasks() const { return members; }
  double work() const { return double(steps) * batch * size(); }
  int64_t scratch_bytes() const {
    return Arena::bytes<float>(batch * n_inputs) + 5 * Arena::bytes<float>(batch * width) +
           Arena::bytes<float>(batch * kStrip) + 2 * Arena::bytes<float>(size() + width * kStrip);
  }

  void run(Team team, int64_t member, Arena arena) const {
    const int64_t w = width, cells = batch * w;
    const int64_t sizes[] = {n_inputs * w, w, w * w, w, w * kOutputs};
    float* parts[5];
    for (int64_t k = 0, before = 0; k < 5; before += members * sizes[k++]) {
      parts[k] = vectors + before + member * sizes[k];
    }
    const auto [first, first_bias, second, second_bias, last] = parts;
    const auto take = [&](int64_t count) { return arena.take<float>(count); };
    float *const x = take(batch * n_inputs), *const lower = take(cells), *const upper = take(cells);
    float *const hidden = take(cells), *const in_hidden = take(cells),
                 *const in_upper = take(cells);
    float *const outer = take(batch * kStrip), *const spare = take(size() + w * kStrip);
    float* const gradient = take(size() + w * kStrip);
    const float one = 1;
    const auto layer = [&](const float* in, int64_t depth, const float* weights, const float* bias,
                           float* out) {
      team.multiply(1, batch, depth, w, {in, depth, 1}, weights, out);
      for (float* row = out; row < out + cells; row += w) {
        team.each(w, [=](int64_t j) { row[j] = greater(row[j] + bias[j], 0.f); });
      }
    };

    for (int64_t step = 0; step < steps; ++step) {
      const int64_t* const chosen = rows + (step * members + member) * batch;
      for (int64_t i = 0; i < batch; ++i) {
        const float* const soon = inputs + chosen[lesser(i + 8, batch - 1)] * n_inputs;
        for (int64_t j = 0; j < n_inputs; j += kStrip) __builtin_prefetch(soon + j);
        __builtin_prefetch(errors + chosen[i]), __builtin_prefetch(importances + chosen[i]);
        memcpy(x + i * n_inputs, inputs + chosen[i] * n_inputs, n_inputs * sizeof(float));
      }
      layer(x, n_inputs, first, first_bias, lower);
      layer(lower, w, second, second_bias, upper);
      team.each(cells, [=](int64_t i) { hidden[i] = lower[i] + upper[i]; });
      for (int64_t i = 0; i < w * kStrip; ++i) {
        spare[i] = i % kStrip < kOutputs ? last[i / kStrip * kOutputs + i % kStrip] : 0;
      }
      team.multiply(1, batch, w, kStrip, {hidden, w, 1}, spare, outer);
      for (int64_t i = 0; i < batch; ++i) to_gradient(outer + i * kStrip, chosen[i]);

      transposed(last, w, kOutputs, spare);
      team.multiply(1, batch, kOutputs, w, {outer, kStrip, 1}, spare, in_hidden);
      team.multiply(1, kOutputs, batch, w, {outer, 1, kStrip}, hidden, spare);
      transposed(spare, kOutputs, w, gradient);
      update(team, last, gradient, sizes[4], rates[step]);

      team.each(cells, [=](int64_t i) { in_upper[i] = in_hidden[i] * (upper[i] > 0); });
      float* const in_lower = hidden;
      transposed(second, w, w, spare);
      team.multiply(1, batch, w, w, {in_upper, w, 1}, spare, in_lower);
      team.each(cells,
                [=](int64_t i) { in_lower[i] = (in_lower[i] + in_hidden[i]) * (lower[i] > 0); });
      const Strided befores[] = {{x, 1, n_inputs}, {&one, 0, 0}, {lower, 1, w}, {&one, 0, 0}};
      for (int k = 0; k < 4; ++k) {
        team.multiply(1, sizes[k] / w, batch, w, befores[k], k < 2 ? in_lower : in_upper, gradient);
        update(team, parts[k], gradient, sizes[k], rates[step]);
      }
    }
  }

  static void transposed(const float* matrix, int64_t n_rows, int64_t n_columns, float* out) {
    for (int64_t j = 0; j < n_columns; ++j) {
      for (int64_t i = 0; i < n_rows; ++i) *out++ = matrix[i * n_columns + j];
    }
  }

  // From the shift, the stretch and the skew to the pinball loss's gradient in them.
  void to_gradient(float* outputs, int64_t example) const {
    const auto stretch = [=](float sign) {
      return __builtin_expf(lesser(greater(outputs[1] + sign * outputs[2], -3.f), 3.f));
    };
    const float down = stretch(-1), up = stretch(1);
    float sums[kOutputs] = {};
    for (int64_t k = 0; k < n_levels; ++k) {
      const float spread = quantiles[k] * (quantiles[k] < 0 ? down : up);
      const float is_above = outputs[0] + spread > errors[example];
      const float slope = (is_above - levels[k]) * importances[example];
      sums[0] += slope, sums[1] += slope * spread, sums[2] += slope * magnitude(spread);
    }
    memcpy(outputs, sums, sizeof sums);
  }

  void update(Team team, float* weights, const float* gradient, int64_t count, float rate) const {
    float *const average = weights + members * size(), *const mean = average + members * size();
    float* const square = mean + members * size();
    const float decay = kept, share = averaging, fast = forgetting[0], slow = forgetting[1];
    team.each(count, [=](int64_t i) {
      mean[i] += fast * (gradient[i] - mean[i]);
      square[i] += slow * (gradient[i] * gradient[i] - square[i]);
      weights[i] = decay * weights[i] - rate * mean[i] / (__builtin_sqrtf(square[i]) + 1e-8f);
      average[i] += share * (weights[i] - average[i]);
    });
  }
};

}  // namespace
}  // namespace tfm
