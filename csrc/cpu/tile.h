// The register tile under both halves of the hot loop: a sum of outer products.
//
// A core that is shared with another thread issues fewer instructions than it can multiply, so the
// loops here spend as few as they can on anything else.
#pragma once

#include "simd.h"

namespace tfm {
namespace {

// Three vectors by this many rows fill the registers, less those that hold the operands.
constexpr int kTileRows = kRegisters / 4, kTileVectors = 3;
template <class T>
constexpr int kTileColumns = kTileVectors * kLanes<T>;

constexpr int kUnrolledSteps = 8, kStepsPerFetch = 2;

template <int N>
using Fixed = std::integral_constant<int, N>;

// Calls run(Fixed<n>), for the number n of vectors that these columns of a tile need.
template <class T, class Run>
TFM_INLINE void with_vectors(int64_t columns, const Run& run) {
  if (columns > 2 * kLanes<T>) return run(Fixed<3>{});
  if (columns > kLanes<T>) return run(Fixed<2>{});
  run(Fixed<1>{});
}

// Where a column of tiles goes. Only the last vector of a row may be incomplete.
template <class T>
struct Destination {
  T* out;
  int64_t stride, rows, columns;
  bool accumulate;

  // The top tile, or the one `ahead` columns to its right.
  template <int Rows>
  TFM_INLINE void prefetch(int ahead) const {
    TFM_UNROLL
    for (int r = 0; r < Rows; ++r) {
      TFM_UNROLL
      for (int c = 0; c <= kTileColumns<T>; c += kCacheLine / sizeof(T)) {
        __builtin_prefetch(out + r * stride + ahead + c, 0, 2);
      }
    }
  }

  // Writes the top tile, and moves down past it.
  template <int Rows, int Vectors>
  TFM_INLINE void write(Vec<T> (&sums)[Rows][Vectors]) {
    if (__builtin_expect(rows >= Rows && columns >= Vectors * kLanes<T>, true)) {
      write(sums, Rows, kLanes<T>);
    } else {
      write(sums, rows, columns - (Vectors - 1) * kLanes<T>);
    }
    out += Rows * stride, rows -= Rows;
  }

  template <int Rows, int Vectors>
  TFM_INLINE void write(Vec<T> (&sums)[Rows][Vectors], int64_t height, int64_t last) const {
    if (accumulate) {
      TFM_UNROLL
      for (int e = 0; e < Rows * Vectors; ++e) {
        const int r = e / Vectors, v = e % Vectors;
        if (r >= height) break;
        sums[r][v] += load(out + r * stride + v * kLanes<T>, v + 1 < Vectors ? kLanes<T> : last);
      }
    }
    TFM_UNROLL
    for (int e = 0; e < Rows * Vectors; ++e) {
      const int r = e / Vectors, v = e % Vectors;
      if (r >= height) break;
      store(out + r * stride + v * kLanes<T>, sums[r][v], v + 1 < Vectors ? kLanes<T> : last);
    }
  }
};

// Deals out a stretch of memory for successive tiles to fetch while they compute. The requests are
// spread evenly, as a burst of them would hold up the tiles' own loads.
class Lookahead {
 public:
  Lookahead(const void* begin, const void* end, int64_t requests)
      : next_(static_cast<const char*>(begin)) {
    const int64_t bytes = static_cast<const char*>(end) - next_;
    stride_ = lesser<int64_t>(kCacheLine, ceil_div(bytes, requests + 1));
  }

  // Past the end it may ask for any address, which does no harm.
  TFM_INLINE void fetch() {
    __builtin_prefetch(next_, 0, 2);
    next_ += stride_;
  }

 private:
  const char* next_;
  int64_t stride_;
};

// Keeps a vector in a register, where the compiler would load it again for each use.
template <class V>
TFM_INLINE void pin([[maybe_unused]] V& v) {
#ifdef __AVX2__
  asm("" : "+v"(v));
#endif
}

template <class T, int Rows, int Vectors>
TFM_INLINE void add_outer_product(const T* left, const T* right, Vec<T> (&sums)[Rows][Vectors]) {
  Vec<T> row[Vectors];
  TFM_UNROLL
  for (int v = 0; v < Vectors; ++v) row[v] = load(right + v * kLanes<T>), pin(row[v]);
  TFM_UNROLL
  for (int r = 0; r < Rows; ++r) {
    TFM_UNROLL
    for (int v = 0; v < Vectors; ++v) sums[r][v] += left[r] * row[v];
  }
}

// The top tile: out[r, c] (+)= sum over k < depth of left[k, r] * right[k, c].
// Rows of both operands may be read past their end, up to the size of a whole tile.
template <class T, int Vectors, int Rows = kTileRows>
TFM_INLINE void multiply(int64_t depth, const T* left, int64_t left_stride, const T* right,
                         int64_t right_stride, Destination<T>& to, Lookahead& lookahead) {
  if constexpr (Rows > 2) {
    if (to.rows <= Rows / 2) {
      return multiply<T, Vectors, Rows / 2>(depth, left, left_stride, right, right_stride, to,
                                            lookahead);
    }
  }
  // A shallow tile's own place would arrive too late, so it fetches that of the next panel's.
  to.template prefetch<Rows>(depth >= 48 ? 0 : kTileColumns<T>);
  Lookahead upcoming = lookahead;
  Vec<T> sums[Rows][Vectors] = {};
  for (int64_t k = depth / kUnrolledSteps; k > 0; --k) {
    TFM_UNROLL
    for (int step = 0; step < kUnrolledSteps; ++step, left += left_stride, right += right_stride) {
      add_outer_product(left, right, sums);
      if (step % kStepsPerFetch == 0) upcoming.fetch();
    }
  }
  lookahead = upcoming;
  TFM_UNROLL_BY(1)
  for (int64_t k = depth % kUnrolledSteps; k > 0; --k, left += left_stride, right += right_stride) {
    add_outer_product(left, right, sums);
  }
  to.write(sums);
}

}  // namespace
}  // namespace tfm
