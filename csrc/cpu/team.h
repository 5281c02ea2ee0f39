// A team of teams/team.h on the CPU: one thread, whose loops the compiler turns into vectors.
#pragma once

#include "../teams/team.h"
#include "runtime.h"
#include "simd.h"

#ifdef __clang__
#define TFM_INDEPENDENT TFM_PRAGMA(clang loop vectorize(assume_safety))
#else
#define TFM_INDEPENDENT TFM_PRAGMA(GCC ivdep)
#endif

namespace tfm {
namespace {

constexpr int kStripVectors = kStrip / kLanes<float>;

template <int Rows>
__attribute__((noinline)) void multiply_strip(int64_t rows, int64_t depth, Strided a,
                                              const float* b, float* c, int64_t columns) {
  for (; rows >= Rows; rows -= Rows, a.data += Rows * a.row, c += Rows * columns) {
    Vec<float> sums[Rows][kStripVectors] = {};
    for (int64_t k = 0; k < depth; ++k) {
      TFM_UNROLL
      for (int r = 0; r < Rows; ++r) {
        const Vec<float> factor = broadcast(a.data[r * a.row + k * a.column]);
        TFM_UNROLL
        for (int v = 0; v < kStripVectors; ++v) {
          sums[r][v] += factor * load(b + k * columns + v * kLanes<float>);
        }
      }
    }
    TFM_UNROLL
    for (int r = 0; r < Rows; ++r) {
      TFM_UNROLL
      for (int v = 0; v < kStripVectors; ++v)
        store(c + r * columns + v * kLanes<float>, sums[r][v]);
    }
  }
  if constexpr (Rows > 1) {
    if (rows) multiply_strip<(Rows + 2) / 2 - (Rows == 2)>(rows, depth, a, b, c, columns);
  }
}

struct Team {
  template <class F>
  TFM_INLINE void each(int64_t count, F f) const {
    TFM_INDEPENDENT
    for (int64_t i = 0; i < count; ++i) f(i);
  }

  template <class F>
  TFM_INLINE void each_own(int64_t count, F f) const {
    each(count, f);
  }

  template <class T, class F>
  TFM_INLINE T sum(int64_t count, F f) const {
    constexpr int kParts = 128 / sizeof(T);  // Enough to hide an addition's latency.
    T total = 0;
    int64_t i = 0;
    if (count >= kParts) {
      T parts[kParts] = {};
      for (; i + kParts <= count; i += kParts) {
        for (int part = 0; part < kParts; ++part) parts[part] += f(i + part);
      }
      for (int part = 0; part < kParts / 4; ++part) {
        const T* const four = parts + part;
        total += (four[0] + four[kParts / 4]) + (four[kParts / 2] + four[3 * kParts / 4]);
      }
    }
    for (; i < count; ++i) total += f(i);
    return total;
  }

  template <class T, class Read, class Combine, class Write>
  TFM_INLINE void scan(int64_t count, T running, Read read, Combine combine, Write write) const {
    for (int64_t i = 0; i < count; ++i) write(i, running = combine(running, read(i)));
  }

  void copy(int64_t rows, int64_t count, const float* from, int64_t from_stride, float* to,
            int64_t to_stride, int64_t padded) const {
    constexpr int kAhead = 8;  // Rows. The processor foresees no stride beyond a page.
    for (int64_t i = 0; i < rows; ++i, from += from_stride, to += to_stride) {
      for (int64_t j = 0; i + kAhead < rows && j < count + kStrip; j += kStrip) {
        __builtin_prefetch(from + kAhead * from_stride + lesser(j, count - 1));
        __builtin_prefetch(to + kAhead * to_stride + lesser(j, count - 1), 1);
      }
      for (int64_t j = 0; j < padded; j += kLanes<float>) {
        store(to + j, j < count ? load(from + j, count - j) : Vec<float>{}, padded - j);
      }
    }
  }

  // c = a b, for each of `batch` dense b, (depth, columns), and c, (rows, columns).
  void multiply(int64_t batch, int64_t rows, int64_t depth, int64_t columns, Strided a,
                const float* b, float* c) const {
    constexpr int kRows = kStripVectors > 2 ? 3 : 6;
    for (int64_t n = 0; n < batch; ++n, b += depth * columns, c += rows * columns) {
      for (int64_t j = 0; j < columns; j += kStrip) {
        multiply_strip<kRows>(rows, depth, a, b + j, c + j, columns);
      }
    }
  }
};

// A loop becomes vectors only once all that it calls is inlined.
template <class Kernel>
__attribute__((flatten)) void run_task(const Kernel& kernel, int64_t task, void* scratch) {
  kernel.run(Team{}, task, Arena(scratch));
}

template <class Kernel>
int run_teams(int threads, const Kernel& kernel) {
  SharedStatus status;
  for_each_stretch(threads_for(threads, kernel.work()), kernel.tasks(),
                   [&](int64_t begin, int64_t end) {
                     const Scratch scratch(kernel.scratch_bytes() + 1);
                     if (!scratch.data) return status.report(TFM_OUT_OF_MEMORY);
                     for (int64_t task = begin; task < end; ++task) {
                       run_task(kernel, task, scratch.data);
                     }
                   });
  return status.get();
}

}  // namespace
}  // namespace tfm
