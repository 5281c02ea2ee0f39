// The fused projected covariance: fibre sums over a block of time, then the lower triangle of
// their outer products. The sums of the whole series never exist at once.
#pragma once

#include "fibre_sum.h"

namespace tfm {
namespace {

constexpr int64_t kSamplesAtOnce = 256;
constexpr int64_t kSmallBytes = 256 << 10;
constexpr int64_t kScatterDepth = 256;  // Time points that a tile sums in registers.

// A block of sums stays in cache if it can. Where the output is large, it is never so short that
// reloading the output would cost more than the arithmetic.
template <class T>
int64_t block_times(int64_t times, int64_t samples, int64_t size) {
  const int64_t bytes = size > 32 ? 8 << 20 : 2 << 20, fewest = size > 32 ? 128 : 64;
  const int64_t fitting = bytes / (samples * size * int64_t(sizeof(T)));
  return ceil_div(times, ceil_div(times, greater(fitting, fewest)));
}

// Copies columns [begin, end) of the lower triangle to the rows of the upper one.
template <class T>
void mirror(T* matrix, int64_t size, int64_t begin, int64_t end) {
  constexpr int kWidth = kLanes<T>;
  for (int64_t j = begin; j < end; j += kWidth) {
    const int64_t corner = lesser<int64_t>(j + kWidth, size);
    for (int64_t row = j; row < corner; ++row) {
      for (int64_t i = row + 1; i < corner; ++i) matrix[row * size + i] = matrix[i * size + row];
    }
    for (int64_t i = corner; i < size; i += kWidth) {
      Vec<T> block[kWidth];
      TFM_UNROLL
      for (int r = 0; r < kWidth; ++r) block[r] = load(matrix + lesser(i + r, size - 1) * size + j);
      transpose<T>(block);
      TFM_UNROLL
      for (int r = 0; r < kWidth; ++r) store(matrix + (j + r) * size + i, block[r], size - i);
    }
  }
}

// The rows of a column of tiles from `left` on, whose columns start at `right`.
template <class T, int Vectors>
__attribute__((noinline)) void multiply_rows(int64_t depth, const T* left, const T* right,
                                             int64_t stride, Destination<T> to,
                                             Lookahead& upcoming) {
  for (; to.rows > 0; left += kTileRows) {
    multiply<T, Vectors>(depth, left, stride, right, stride, to, upcoming);
  }
}

// About how many cache lines the tiles of one y' y can fetch.
template <class T>
int64_t scatter_requests(int64_t times, int64_t size) {
  return times / kStepsPerFetch * ceil_div(size, kTileRows) *
         (ceil_div(size, kTileColumns<T>) + 1) / 2;
}

// Adds y' y, for y of (times, size), to the columns of the lower triangle that start at `column`.
template <class T>
void add_scatter_panel(const T* y, int64_t stride, int64_t times, int64_t size, int64_t column,
                       bool accumulate, Lookahead& upcoming, T* out) {
  const int64_t step = ceil_div(times, ceil_div(times, kScatterDepth));
  for (int64_t t = 0; t < times; t += step) {
    const T* block = y + t * stride;
    const int64_t depth = lesser(step, times - t);
    // Tiles on the diagonal are narrower. Those below it are all alike, and go together.
    for (int64_t row = column, rows; row < size; row += rows) {
      const bool is_wide = row + kTileRows - column >= kTileColumns<T>;
      rows = is_wide ? size - row : lesser<int64_t>(kTileRows, size - row);
      const int64_t columns = lesser<int64_t>(kTileColumns<T>, row + rows - column);
      const Destination<T> to{out + row * size + column, size, rows, columns, accumulate || t > 0};
      with_vectors<T>(columns, [&](auto vectors) {
        multiply_rows<T, vectors>(depth, block + row, block + column, stride, to, upcoming);
      });
    }
  }
}

template <class T, class Data>
int scatter_samples(int threads, const Fibres<Data>& f, const T* weights, int64_t samples, T* out) {
  constexpr int64_t kLine = kCacheLine / sizeof(T), kColumns = kTileColumns<T>;
  const int64_t size = f.size, step = block_times<T>(f.times, samples, size);
  // Tiles read past the last row, and an odd number of lines spreads samples over the cache's sets.
  const int64_t y_stride = (ceil_div(step * size + kColumns, kLine) | 1) * kLine;
  const int64_t packed = FibreSummer<T, Data>::scratch_elements(samples, f.count());
  const Scratch scratch((packed + samples * y_stride) * sizeof(T));
  if (!scratch.data) return TFM_OUT_OF_MEMORY;
  T* const y = static_cast<T*>(scratch.data) + packed;
  const FibreSummer<T, Data> summer(weights, samples, f.count(), static_cast<T*>(scratch.data));

  // A unit of work is a sample or, where those are few, some of one sample's panels.
  const int64_t parts = lesser(ceil_div(size, kColumns), ceil_div(4 * threads, samples));
  for (int64_t t = 0; t < f.times; t += step) {
    const int64_t times = lesser(step, f.times - t);
    summer.run(threads, f.during(t, times), y, y_stride);
    // Stale bits in the margin could be denormal, which is slow even in lanes that are discarded.
    for (int64_t b = 0; b < samples; ++b) {
      memset(y + b * y_stride + times * size, 0, kColumns * sizeof(T));
    }
    const double work = 0.5 * samples * times * size * size;
    for_each_stretch(threads_for(threads, work), samples * parts, [&](int64_t begin, int64_t end) {
      for (int64_t unit = begin; unit < end; ++unit) {
        const int64_t b = unit / parts;
        const T* const sums = y + b * y_stride;
        Lookahead next_sample{sums + y_stride, sums + (unit + parts < end ? 2 : 1) * y_stride,
                              scatter_requests<T>(times, size)};
        T* const matrix = out + b * size * size;
        for (int64_t j = unit % parts * kColumns; j < size; j += parts * kColumns) {
          add_scatter_panel(sums, size, times, size, j, t > 0, next_sample, matrix);
          if (t + times == f.times) mirror(matrix, size, j, lesser(j + kColumns, size));
        }
      }
    });
  }
  return TFM_OK;
}

template <class T, class Data = T>
int projected_scatter(int threads, const tfm_shape& s, const Data* x, const Data* center,
                      const T* weights, T* out) {
  const int64_t fibres = s.outer * s.inner;
  // Small data are cheap to pack again, so a thread takes a few samples from start to end.
  const bool is_small = s.times * fibres * s.size * sizeof(Data) <= kSmallBytes && s.samples >= 32;
  const int64_t runs = is_small && s.members == 1 ? 2 * ceil_div(s.samples, 100)
                                                  : ceil_div(s.samples, kSamplesAtOnce);
  const int64_t step = round_up(ceil_div(s.samples, runs), kTileRows);
  const int64_t per_member = ceil_div(s.samples, step);
  prefer_huge_pages(out, s.members * s.samples * s.size * s.size * sizeof(T));
  return for_each_part(threads, s.members * per_member, is_small, [&](int share, int64_t part) {
    const int64_t member = part / per_member, b = part % per_member * step;
    const int64_t first = member * s.samples + b;
    return scatter_samples(share, member_fibres(s, x, center, member), weights + first * fibres,
                           lesser(step, s.samples - b), out + first * s.size * s.size);
  });
}

}  // namespace
}  // namespace tfm
