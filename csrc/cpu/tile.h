// The register tile under both halves of the hot loop: a sum of outer products.
#pragma once

#include "simd.h"

namespace tfm {
namespace {

// Three vectors by this many rows fill the registers, less those that hold the operands.
constexpr int kTileRows = kRegisters / 4, kTileVectors = 3;
template <class T>
constexpr int kTileColumns = kTileVectors * kLanes<T>;

// Where a tile's sums go. Only the last vector of a row may be incomplete.
template <class T>
struct Destination {
  T* out;
  int64_t stride, rows, columns;
  bool accumulate;

  // The tile to the right, as this one would arrive too late.
  TFM_INLINE void prefetch() const {
    for (int r = 0; r < rows; ++r) {
      TFM_UNROLL
      for (int c = 0; c <= kTileColumns<T>; c += kCacheLine / sizeof(T)) {
        __builtin_prefetch(out + r * stride + kTileColumns<T> + c, 0, 2);
      }
    }
  }

  template <int Rows, int Vectors>
  TFM_INLINE void write(const Vec<T> (&sums)[Rows][Vectors]) const {
    TFM_UNROLL
    for (int r = 0; r < Rows; ++r) {
      if (r >= rows) break;
      TFM_UNROLL
      for (int v = 0; v < Vectors; ++v) {
        T* target = out + r * stride + v * kLanes<T>;
        const int64_t count = v + 1 < Vectors ? kLanes<T> : columns - v * kLanes<T>;
        store(target, accumulate ? sums[r][v] + load(target, count) : sums[r][v], count);
      }
    }
  }
};

// out[r, c] (+)= sum over k < depth of left[k, r] * right[k, c].
// Rows of both operands may be read past their end, up to the size of a whole tile.
template <class T>
struct Tile {
  int64_t depth;
  const T* left;
  int64_t left_stride;
  const T* right;
  int64_t right_stride;
  Destination<T> to;
  const char* upcoming;  // `depth` cache lines from here are fetched along the way.
};

// Deals out a stretch of memory for successive tiles to fetch while they compute.
struct Lookahead {
  const void *next, *end;

  // Once it runs out, tiles are pointed at `cached` memory instead.
  const char* take(int64_t lines, const void* cached) {
    if (next >= end) return static_cast<const char*>(cached);
    const char* taken = static_cast<const char*>(next);
    next = taken + lines * kCacheLine;
    return taken;
  }
};

template <class T, int Rows, int Vectors>
__attribute__((noinline)) void multiply_fixed(const Tile<T>& tile) {
  constexpr int kWidth = kLanes<T>;
  const int64_t left_stride = tile.left_stride, right_stride = tile.right_stride;
  tile.to.prefetch();
  Vec<T> sums[Rows][Vectors] = {};
  const T *left = tile.left, *right = tile.right;
  const char* upcoming = tile.upcoming;
  _Pragma("GCC unroll 2") for (int64_t k = tile.depth; k > 0; --k) {
    Vec<T> row[Vectors];
    TFM_UNROLL
    for (int v = 0; v < Vectors; ++v) row[v] = load(right + v * kWidth);
    TFM_UNROLL
    for (int r = 0; r < Rows; ++r) {
      TFM_UNROLL
      for (int v = 0; v < Vectors; ++v) sums[r][v] += left[r] * row[v];
    }
    __builtin_prefetch(upcoming, 0, 2);
    upcoming += kCacheLine;
    left += left_stride;
    right += right_stride;
  }
  Destination<T>(tile.to).write(sums);  // A copy, which the stores cannot alias.
}

template <class T, int Rows = kTileRows>
TFM_INLINE void multiply(const Tile<T>& tile) {
  if constexpr (Rows > 2) {
    if (tile.to.rows <= Rows / 2) return multiply<T, Rows / 2>(tile);
  }
  if (tile.to.columns > 2 * kLanes<T>) return multiply_fixed<T, Rows, 3>(tile);
  if (tile.to.columns > kLanes<T>) return multiply_fixed<T, Rows, 2>(tile);
  multiply_fixed<T, Rows, 1>(tile);
}

}  // namespace
}  // namespace tfm
