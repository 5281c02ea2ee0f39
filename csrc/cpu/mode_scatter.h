// The outer products of all of a mode's fibres, which is HOSVD's matrix, with no unfolded copy.
#pragma once

#include "scatter.h"

namespace tfm {
namespace {

constexpr int64_t kPackedFibres = 128;

template <class T>
int scatter_all_fibres(const Fibres<T>& f, T* out) {
  const int64_t size = f.size, stride = round_up(size, kLanes<T>), fibres = f.count();
  const int64_t elements = (kPackedFibres + kLanes<T>)*stride + kTileColumns<T>;
  const Scratch scratch(elements * sizeof(T));
  if (!scratch.data) return TFM_OUT_OF_MEMORY;
  T* const y = static_cast<T*>(memset(scratch.data, 0, elements * sizeof(T)));

  for (int64_t t = 0, j = 0; t < f.times;) {
    const bool accumulate = t > 0 || j > 0;
    int64_t depth = 0;
    while (depth < kPackedFibres && t < f.times) {
      const int64_t taken = lesser(kPackedFibres - depth, fibres - j);
      pack(f, {t * size, size, j, taken}, y + depth * stride, stride);
      depth += taken;
      if ((j += taken) == fibres) ++t, j = 0;
    }
    const int64_t total = f.times * fibres, ahead = (t + 1) * fibres + j;
    Lookahead upcoming{f.x + lesser(ahead, total) * size, f.x + lesser(ahead + depth, total) * size,
                       scatter_requests<T>(depth, size)};
    for (int64_t column = 0; column < size; column += kTileColumns<T>) {
      add_scatter_panel(y, stride, depth, size, column, accumulate, upcoming, out);
    }
  }
  mirror(out, size, 0, size);
  return TFM_OK;
}

template <class T>
int mode_scatter(int threads, const tfm_shape& s, const T* x, const T* center, T* out) {
  if (s.samples > s.times) return TFM_BAD_ARGUMENT;
  SharedStatus status;
  const double work = 0.5 * s.members * s.times * s.outer * s.inner * s.size * s.size;
  parallel_for(threads_for(threads, work), s.members * s.samples, [&](int64_t task) {
    const int64_t part = task % s.samples;
    const int64_t begin = part * s.times / s.samples, end = (part + 1) * s.times / s.samples;
    const Fibres<T> fibres = member_fibres(s, x, center, task / s.samples);
    status.report(
        scatter_all_fibres(fibres.during(begin, end - begin), out + task * s.size * s.size));
  });
  return status.get();
}

}  // namespace
}  // namespace tfm
