// Many fibres times one small square matrix, transposed on the way if need be.
//
// BLAS is slow where one side of a product is short. Here the lanes always run across the fibres.
#pragma once

#include "fibre_sum.h"

namespace tfm {
namespace {

// A panel is (size, kTileColumns), with a margin of rows up to a whole vector.
template <class T>
void panel_from_columns(const T* source, int64_t stride, int64_t size, int64_t fibres, T* panel) {
  for (int64_t i = 0; i < size; ++i, source += stride, panel += kTileColumns<T>) {
    for (int c = 0; c < fibres; c += kLanes<T>) store(panel + c, load(source + c, fibres - c));
    for (int c = 0; c < kTileColumns<T>; c += kCacheLine / sizeof(T)) {
      __builtin_prefetch(source + 2 * kTileColumns<T> + c, 0, 2);
    }
  }
}

template <class T>
void panel_from_rows(const T* source, int64_t size, int64_t fibres, T* panel) {
  constexpr int kWidth = kLanes<T>;
  for (int64_t c = 0; c < fibres; c += kWidth) {
    for (int64_t i = 0; i < size; i += kWidth) {
      Vec<T> block[kWidth];
      TFM_UNROLL
      for (int r = 0; r < kWidth; ++r) {
        block[r] = load(source + lesser(c + r, fibres - 1) * size + i, size - i);
      }
      transpose<T>(block);
      TFM_UNROLL
      for (int r = 0; r < kWidth; ++r) store(panel + (i + r) * kTileColumns<T> + c, block[r]);
    }
  }
}

template <class T>
void panel_to_columns(const T* panel, int64_t size, int64_t fibres, T* out, int64_t stride) {
  for (int64_t i = 0; i < size; ++i, out += stride, panel += kTileColumns<T>) {
    for (int c = 0; c < fibres; c += kLanes<T>) store(out + c, load(panel + c), fibres - c);
  }
}

template <class T>
void panel_to_rows(const T* panel, int64_t size, int64_t fibres, T* out) {
  constexpr int kWidth = kLanes<T>;
  for (int64_t c = 0; c < fibres; c += kWidth) {
    for (int64_t i = 0; i < size; i += kWidth) {
      Vec<T> block[kWidth];
      TFM_UNROLL
      for (int r = 0; r < kWidth; ++r) block[r] = load(panel + (i + r) * kTileColumns<T> + c);
      transpose<T>(block);
      TFM_UNROLL
      for (int r = 0; r < kWidth; ++r) {
        if (c + r < fibres) store(out + (c + r) * size + i, block[r], size - i);
      }
    }
  }
}

template <class T>
int change_basis(int threads, const tfm_fibre_layout& layout, const T* source, const T* matrix,
                 T* out) {
  constexpr int64_t kColumns = kTileColumns<T>;
  const int64_t count = layout.count, size = layout.size;
  const Scratch packed(((matrix ? round_up(size, kTileRows) * size : 0) + 1) * sizeof(T));
  if (!packed.data) return TFM_OUT_OF_MEMORY;
  T* tile = static_cast<T*>(packed.data);
  for (int64_t j = 0; matrix && j < size; j += kTileRows) {
    for (int64_t i = 0; i < size; ++i) {
      for (int r = 0; r < kTileRows; ++r) *tile++ = j + r < size ? matrix[i * size + j + r] : 0;
    }
  }

  SharedStatus status;
  const int64_t elements = round_up(size, kLanes<T>) * kColumns;
  threads = threads_for(threads, double(count) * size * (matrix ? size + 8 : 8) / 4);
  for_each_stretch(threads, ceil_div(count, kColumns), [&](int64_t begin, int64_t end) {
    const Scratch scratch(2 * elements * sizeof(T));
    if (!scratch.data) return status.report(TFM_OUT_OF_MEMORY);
    T* const panel = static_cast<T*>(memset(scratch.data, 0, 2 * elements * sizeof(T)));
    T* const turned = matrix ? panel + elements : panel;
    for (int64_t c = begin * kColumns; c < lesser(end * kColumns, count); c += kColumns) {
      const int64_t fibres = lesser(kColumns, count - c);
      layout.reads_columns ? panel_from_columns(source + c, count, size, fibres, panel)
                           : panel_from_rows(source + c * size, size, fibres, panel);
      if (matrix) {
        const T* const next = layout.reads_columns ? panel : source + (c + fibres) * size;
        Lookahead upcoming{
            next, next + (layout.reads_columns ? 0 : lesser(kColumns, count - c - fibres) * size),
            ceil_div(size, kTileRows) * size / kStepsPerFetch};
        const Destination<T> to = layout.writes_columns
                                      ? Destination<T>{out + c, count, size, fibres, false}
                                      : Destination<T>{turned, kColumns, size, fibres, false};
        with_vectors<T>(fibres, [&](auto vectors) {
          weigh_panel<T, vectors>(size, static_cast<T*>(packed.data), size, panel, to, upcoming);
        });
      }
      if (!layout.writes_columns) {
        panel_to_rows(turned, size, fibres, out + c * size);
      } else if (!matrix) {
        panel_to_columns(panel, size, fibres, out + c, count);
      }
    }
  });
  return status.get();
}

}  // namespace
}  // namespace tfm
