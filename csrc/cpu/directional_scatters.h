// A step of iterative projection, for all modes in one pass over the data.
//
// A time point is a matrix whose rows are the first mode. Summing along its rows gives that mode's
// projection, and summing down them gives a smaller tensor, which is treated in the same way.
#pragma once

#include "modes.h"
#include "scatter.h"

namespace tfm {
namespace {

constexpr int kPair = 2;  // Time points that share each load of the centre.

// One mode of a pair of time points, each seen as a matrix with rows of `length`.
template <class T>
struct Level {
  const T* x[kPair];
  const T* center;
  int64_t length;
  const T *own, *later;  // The weights of the rows, and those along them, padded with zeros.
  T* along[kPair];
  T* down[kPair];  // Padded to whole vectors.
};

template <class T, int Rows>
TFM_INLINE void sum_both_ways(const Level<T>& level, int64_t first) {
  const int64_t length = level.length, origin = first * length;
  const T *const center = level.center + origin, *const later = level.later;
  const T* const x[kPair] = {level.x[0] + origin, level.x[1] + origin};
  T* const down[kPair] = {level.down[0], level.down[1]};
  const int64_t ahead = Rows * length + kPrefetchBytes / sizeof(T);
  T own[Rows];
  for (int r = 0; r < Rows; ++r) own[r] = level.own[first + r];
  Vec<T> along[kPair][Rows] = {};

  const auto visit = [&](int64_t j, int64_t count) __attribute__((always_inline)) {
    const Vec<T> weight = load(later + j);
    Vec<T> sums[kPair] = {load(down[0] + j), load(down[1] + j)};
    TFM_UNROLL
    for (int r = 0; r < Rows; ++r) {
      const Vec<T> middle = load(center + r * length + j, count);
      TFM_UNROLL
      for (int t = 0; t < kPair; ++t) {
        if (r * kVectorBytes % kCacheLine == 0) {
          __builtin_prefetch(x[t] + ahead + Rows * j + r * kLanes<T>, 0, 2);
        }
        const Vec<T> centred = load(x[t] + r * length + j, count) - middle;
        along[t][r] += weight * centred;
        sums[t] += own[r] * centred;
      }
    }
    for (int t = 0; t < kPair; ++t) store(down[t] + j, sums[t]);
  };
  int64_t j = 0;
  for (; j + kLanes<T> <= length; j += kLanes<T>) visit(j, kLanes<T>);
  if (j < length) visit(j, length - j);

  TFM_UNROLL
  for (int e = 0; e < kPair * Rows; ++e) {
    level.along[e / Rows][first + e % Rows] = sum_lanes<T>(along[e / Rows][e % Rows]);
  }
}

// Projects one member's time points. A row of the result holds all modes' sums, end to end.
template <class T>
class Projector {
 public:
  static int64_t scratch_elements(const tfm_modes& m) { return (2 + kPair) * padded_tails(m); }

  Projector(const tfm_modes& m, const T* center, Directions<T> directions, T* scratch)
      : m_(m), center_(center), directions_(directions), span_(padded_tails(m)), scratch_(scratch) {
    memset(scratch, 0, 2 * span_ * sizeof(T));
    // From the last mode back, the Kronecker products of the later modes' directions.
    const T one = 1, *tail = &one;
    T* later = scratch + span_;
    for (int64_t k = m.count - 1, length = 1; k > 0; tail = later, length *= m.dims[k--]) {
      const T* const direction = directions[k];
      later -= round_up(length * m.dims[k], kLanes<T>);
      for (int64_t i = 0; i < m.dims[k]; ++i) {
        for (int64_t j = 0; j < length; ++j) later[i * length + j] = direction[i] * tail[j];
      }
    }
  }

  void run(const T* const (&x)[kPair], T* const (&y)[kPair]) const {
    constexpr int kRows = 4;
    T* const sums = static_cast<T*>(memset(scratch_ + 2 * span_, 0, kPair * span_ * sizeof(T)));
    Level<T> level{{x[0], x[1]}, center_,      total_cells(m_),     nullptr,
                   scratch_,     {y[0], y[1]}, {sums, sums + span_}};
    for (int64_t k = 0; k + 1 < m_.count; ++k) {
      const int64_t size = m_.dims[k];
      level.length /= size, level.own = directions_[k];
      int64_t i = 0;
      for (; i + kRows <= size; i += kRows) sum_both_ways<T, kRows>(level, i);
      for (; i < size; ++i) sum_both_ways<T, 1>(level, i);

      const int64_t padded = round_up(level.length, kLanes<T>);
      level.center = scratch_ + span_, level.later += padded;
      for (int t = 0; t < kPair; ++t) {
        level.x[t] = level.down[t], level.along[t] += size, level.down[t] += padded;
      }
    }
    for (int t = 0; t < kPair; ++t) memcpy(level.along[t], level.x[t], level.length * sizeof(T));
  }

 private:
  // The room for the tensors that remain after each mode but the last.
  static int64_t padded_tails(const tfm_modes& m) {
    int64_t total = 0;
    for (int64_t k = m.count - 1, length = 1; k > 0; --k) {
      total += round_up(length *= m.dims[k], kLanes<T>);
    }
    return total;
  }

  const tfm_modes& m_;
  const T* center_;
  Directions<T> directions_;
  int64_t span_;
  T* scratch_;  // Spans of later weights, of zeros as a centre, and of each time point's sums.
};

template <class T>
int project_times(int threads, const tfm_modes& m, const T* x, int64_t times, const T* center,
                  Directions<T> directions, T* y) {
  const int64_t cells = total_cells(m), rows = total_rows(m);
  threads = threads_for(threads, 4.0 * times * cells);
  const int64_t step = round_up(ceil_div(times, threads > 1 ? 4 * threads : 1), kPair);
  return for_each_part(threads, ceil_div(times, step), true, [&](int, int64_t part) {
    const Scratch scratch(Projector<T>::scratch_elements(m) * sizeof(T));
    if (!scratch.data) return TFM_OUT_OF_MEMORY;
    const Projector<T> projector(m, center, directions, static_cast<T*>(scratch.data));
    // A pair is half a part apart, so that each of the two reads straight on through memory.
    const int64_t begin = part * step, length = lesser(step, times - begin);
    for (int64_t t = begin; t < begin + ceil_div(length, 2); ++t) {
      const int64_t other = t + length / 2;
      projector.run({x + t * cells, x + other * cells}, {y + t * rows, y + other * rows});
    }
    return TFM_OK;
  });
}

// Adds each mode's y' y to its matrix. A task takes some of one mode's panels.
template <class T>
void add_mode_scatters(int threads, const tfm_modes& m, const T* y, int64_t times, bool accumulate,
                       ByMode<T, 2, void*> out) {
  const int64_t parts = 2 * threads, rows = total_rows(m);
  const double work = 0.5 * times * total_squares(m);
  parallel_for(threads_for(threads, work), m.count * parts, [&](int64_t task) {
    const tfm_modes earlier{task / parts, m.dims};
    const int64_t size = m.dims[earlier.count];
    T* const matrix = out[earlier.count];
    Lookahead nothing{y, y, 0};
    for (int64_t j = task % parts * kTileColumns<T>; j < size; j += parts * kTileColumns<T>) {
      add_scatter_panel(y + total_rows(earlier), rows, times, size, j, accumulate, nothing, matrix);
    }
  });
}

template <class T>
int directional_scatters(int threads, const tfm_modes& m, int64_t members, int64_t times,
                         const T* x, const T* center, const void* const* directions,
                         void* const* out) {
  if (m.count < 2) return TFM_OUT_OF_REACH;
  const int64_t cells = total_cells(m), rows = total_rows(m), step = block_times<T>(times, 1, rows);
  return for_each_part(threads, members, false, [&](int share, int64_t member) {
    const Scratch scratch((step * rows + kTileColumns<T>)*sizeof(T));
    if (!scratch.data) return int(TFM_OUT_OF_MEMORY);
    T* const y = static_cast<T*>(scratch.data);
    const ByMode<T, 2, void*> matrices{m, out, member};
    for (int64_t t = 0; t < times; t += step) {
      const int64_t length = lesser(step, times - t);
      const int status =
          project_times(share, m, x + (member * times + t) * cells, length, center + member * cells,
                        Directions<T>{m, directions, member}, y);
      if (status != TFM_OK) return status;
      memset(y + length * rows, 0, kTileColumns<T> * sizeof(T));
      add_mode_scatters(share, m, y, length, t > 0, matrices);
    }
    for (int64_t k = 0; k < m.count; ++k) mirror(matrices[k], m.dims[k], 0, m.dims[k]);
    return int(TFM_OK);
  });
}

}  // namespace
}  // namespace tfm
