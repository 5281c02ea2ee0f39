// A view of one mode's fibres, and their centred copy into a panel. The data, of type Data, may be
// wider than the panel, of type T.
#pragma once

#include "simd.h"

namespace tfm {
namespace {

// One member's data, or a stretch of time from it.
template <class T>
struct Fibres {
  const T *x, *center;
  int64_t times, outer, size, inner;

  int64_t count() const { return outer * inner; }
  int64_t cells() const { return outer * size * inner; }
  Fibres during(int64_t begin, int64_t length) const {
    return {x + begin * cells(), center, length, outer, size, inner};
  }
};

template <class T>
Fibres<T> member_fibres(const tfm_shape& s, const T* x, const T* center, int64_t member) {
  const int64_t cells = s.outer * s.size * s.inner;
  return {x + member * s.times * cells, center + member * cells, s.times, s.outer, s.size, s.inner};
}

// A panel holds fibres [first_fibre, first_fibre + depth) at `columns` consecutive (time, row)s.
struct PanelRange {
  int64_t first_column, columns, first_fibre, depth;
};

// Centres before it rounds, so that an offset costs no digits.
template <class T, class Data>
TFM_INLINE Vec<T> load_centred(const Data* x, const Data* center, int64_t count) {
  const Vec<Data> first = load(x, count) - load(center, count);
  if constexpr (std::is_same_v<T, Data>) {
    return first;
  } else {
    constexpr int kHalf = kLanes<Data>;
    if (count <= kHalf) return narrow(first, Vec<Data>{});
    return narrow(first, load_centred<Data>(x + kHalf, center + kHalf, count - kHalf));
  }
}

template <class T, int Vectors, class Data>
TFM_INLINE void centre_rows(const Data* x, const Data* center, int64_t size, int64_t depth,
                            int64_t count, T* panel, int64_t stride) {
  TFM_UNROLL_BY(4)
  for (int64_t j = 0; j < depth; ++j, x += size, center += size, panel += stride) {
    TFM_UNROLL
    for (int v = 0; v < Vectors * kLanes<T>; v += kLanes<T>) {
      store(panel + v, load_centred<T>(x + v, center + v, count), count);
    }
  }
}

template <class T, class Data>
void pack_contiguous(const Fibres<Data>& f, const PanelRange& range, T* panel, int64_t stride) {
  constexpr int kWidth = kLanes<T>;
  const int64_t size = f.size, depth = range.depth;
  int64_t t = range.first_column / size, i = range.first_column % size;
  for (int64_t c = 0; c < range.columns;) {
    const Data* center = f.center + range.first_fibre * size + i;
    const Data* x = f.x + t * f.cells() + range.first_fibre * size + i;
    int64_t run = lesser(size - i, range.columns - c);
    if (run >= 3 * kWidth) {
      centre_rows<T, 3>(x, center, size, depth, kWidth, panel + c, stride), run = 3 * kWidth;
    } else if (run >= 2 * kWidth) {
      centre_rows<T, 2>(x, center, size, depth, kWidth, panel + c, stride), run = 2 * kWidth;
    } else if (run >= kWidth) {
      centre_rows<T, 1>(x, center, size, depth, kWidth, panel + c, stride), run = kWidth;
    } else {
      centre_rows<T, 1>(x, center, size, depth, run, panel + c, stride);
    }
    c += run;
    if ((i += run) == size) ++t, i = 0;
  }
}

// Rows past `count` land on those packed next, or in the panel's margin.
template <class T, class Data>
TFM_INLINE void centre_and_transpose(const Data* const* x, const Data* const* center,
                                     int64_t offset, int64_t count, T* panel, int64_t stride) {
  Vec<T> block[kLanes<T>];
  TFM_UNROLL
  for (int lane = 0; lane < kLanes<T>; ++lane) {
    block[lane] = load_centred<T>(x[lane] + offset, center[lane] + offset, count);
  }
  transpose<T>(block);
  TFM_UNROLL
  for (int row = 0; row < kLanes<T>; ++row) store(panel + row * stride, block[row]);
}

template <class T, class Data, class Stride>
void pack_strided(const Fibres<Data>& f, const PanelRange& range, T* panel, Stride stride) {
  constexpr int kWidth = kLanes<T>;
  const int64_t size = f.size, inner = f.inner, depth = range.depth, columns = range.columns;
  const int64_t first_p = range.first_fibre / inner, first_q = range.first_fibre % inner;
  const Data* point = f.x + range.first_column / size * f.cells();
  int64_t i = range.first_column % size;
  for (int64_t c = 0; c < columns; c += kWidth) {
    const Data *x[kWidth], *center[kWidth];
    TFM_UNROLL
    for (int lane = 0; lane < kWidth; ++lane) {
      x[lane] = point + i * inner;
      center[lane] = f.center + i * inner;
      // Lanes past the end repeat the last column.
      if (c + lane + 1 < columns && ++i == size) point += f.cells(), i = 0;
    }
    for (int64_t j = 0, row = first_p * size * inner, q = first_q; j < depth;
         row += size * inner, q = 0) {
      const int64_t end = lesser(inner, q + depth - j);
      for (; q + kWidth <= end; q += kWidth, j += kWidth) {
        centre_and_transpose(x, center, row + q, kWidth, panel + j * stride + c, stride);
      }
      if (q < end)
        centre_and_transpose(x, center, row + q, end - q, panel + j * stride + c, stride);
      j += end - q;
    }
  }
}

// The panel needs a margin of a vector's lanes in rows, and its stride is a multiple of them. A
// stride that is an integral_constant spares the inner loops their registers.
template <class T, class Data, class Stride>
TFM_INLINE void pack(const Fibres<Data>& f, const PanelRange& range, T* panel, Stride stride) {
  f.inner == 1 ? pack_contiguous(f, range, panel, stride) : pack_strided(f, range, panel, stride);
}

}  // namespace
}  // namespace tfm
