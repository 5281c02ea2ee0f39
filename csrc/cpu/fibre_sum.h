// Weighted sums of centred fibres, read in place whichever the mode.
//
// With many samples this is a matrix product, (samples, fibres) by (fibres, times * size), and the
// data are centred and transposed as they are packed into panels. With few, packing would cost
// more than the sums, so the data are read directly. Weights of 0 and 1 need no product at all: see
// subsets.h.
#pragma once

#include "fibres.h"
#include "runtime.h"
#include "subsets.h"
#include "tile.h"

namespace tfm {
namespace {

constexpr int kMostDirectSamples = 4;
constexpr int kPrefetchBytes = 2048;  // Far enough ahead to cover the start of each new page.
constexpr int kDirectTimes = 4;       // Time points that share each load of the centre and weights.
// So that a panel stays in the first-level cache.
constexpr int kPanelDepth = (20 << 10) / (kTileVectors * kVectorBytes) / kGroup * kGroup;

// The last mode: its fibres are contiguous, so lanes run along them.
template <class T, int Times, int Samples>
void sum_contiguous(const Fibres<T>& f, const T* weights, T* y, int64_t y_stride) {
  const int64_t cells = f.cells(), size = f.size, fibres = f.outer;
  // Long rows are taken a few at a time, so that few streams are open at once.
  const int64_t run = greater<int64_t>(2, 2048 / sizeof(T) / size);
  for (int64_t first = 0; first < fibres; first += run) {
    const int64_t last = lesser(first + run, fibres);
    for (int64_t i = 0; i < size; i += kLanes<T>) {
      const int64_t count = size - i;
      Vec<T> sums[Samples][Times] = {};
      for (int64_t p = first; p < last; ++p) {
        const Vec<T> center = load(f.center + p * size + i, count);
        // The next run of rows; after the last, the first run of the next time points.
        const int64_t ahead = run * size + (p + run < fibres ? 0 : (Times - 1) * cells);
        TFM_UNROLL
        for (int t = 0; t < Times; ++t) {
          const T* const source = f.x + t * cells + p * size + i;
          __builtin_prefetch(source + ahead, 0, 2);
          const Vec<T> centred = load(source, count) - center;
          TFM_UNROLL
          for (int b = 0; b < Samples; ++b) sums[b][t] += weights[b * fibres + p] * centred;
        }
      }
      TFM_UNROLL
      for (int e = 0; e < Samples * Times; ++e) {
        T* const target = y + e / Times * y_stride + e % Times * size + i;
        const Vec<T> sum = sums[e / Times][e % Times];
        store(target, first ? sum + load(target, count) : sum, count);
      }
    }
  }
}

// Any other mode: lanes run across fibres.
template <class T, int Times, int Samples>
void sum_strided(const Fibres<T>& f, const T* weights, T* y, int64_t y_stride) {
  const int64_t cells = f.cells(), size = f.size, inner = f.inner, fibres = f.count();
  for (int64_t i = 0; i < size; ++i) {
    Vec<T> sums[Samples][Times] = {};
    for (int64_t p = 0; p < f.outer; ++p) {
      const int64_t row = (p * size + i) * inner;
      for (int64_t q = 0; q < inner; q += kLanes<T>) {
        const Vec<T> center = load(f.center + row + q, inner - q);
        Vec<T> weight[Samples];
        TFM_UNROLL
        for (int b = 0; b < Samples; ++b) {
          weight[b] = load(weights + b * fibres + p * inner + q, inner - q);
        }
        TFM_UNROLL
        for (int t = 0; t < Times; ++t) {
          const T* const source = f.x + t * cells + row + q;
          __builtin_prefetch(source + kPrefetchBytes / sizeof(T), 0, 2);
          const Vec<T> centred = load(source, inner - q) - center;
          TFM_UNROLL
          for (int b = 0; b < Samples; ++b) sums[b][t] += weight[b] * centred;
        }
      }
    }
    TFM_UNROLL
    for (int e = 0; e < Samples * Times; ++e) {
      y[e / Times * y_stride + e % Times * size + i] = sum_lanes<T>(sums[e / Times][e % Times]);
    }
  }
}

template <class T, int Times, int Samples = kMostDirectSamples>
void sum_directly(const Fibres<T>& f, const T* weights, int64_t samples, T* y, int64_t y_stride) {
  if constexpr (Samples > 1) {
    if (samples < Samples)
      return sum_directly<T, Times, Samples - 1>(f, weights, samples, y, y_stride);
  }
  if (f.inner == 1) return sum_contiguous<T, Times, Samples>(f, weights, y, y_stride);
  sum_strided<T, Times, Samples>(f, weights, y, y_stride);
}

// Every sample's sum of a panel. `weights` are in tiles of samples, each `fibres` deep.
template <class T, int Vectors>
__attribute__((noinline)) void weigh_panel(int64_t depth, const T* weights, int64_t fibres,
                                           const T* panel, Destination<T> to, Lookahead& upcoming) {
  for (; to.rows > 0; weights += kTileRows * fibres) {
    multiply<T, Vectors>(depth, weights, kTileRows, panel, kTileColumns<T>, to, upcoming);
  }
}

// Sums fibres under one set of weights, for any stretch of time.
template <class T, class Data = T>
class FibreSummer {
  // Only packing narrows the data.
  static constexpr int kMostDirect = std::is_same_v<T, Data> ? kMostDirectSamples : 0;

 public:
  static int64_t scratch_elements(int64_t samples, int64_t fibres) {
    return samples > kMostDirect ? round_up(round_up(samples, kTileRows) * fibres, 16) : 0;
  }

  FibreSummer(const T* weights, int64_t samples, int64_t fibres, T* scratch)
      : weights_(samples > kMostDirect ? scratch : weights), samples_(samples) {
    if (samples <= kMostDirect) return;
    const bool subsets = samples >= kLeastSubsets && are_subsets(weights, samples * fibres);
    const int64_t groups = ceil_div(fibres, kGroup), panel_groups = kPanelDepth / kGroup;
    const int64_t most_groups =
        subsets ? lesser<int64_t>(kTableGroups, panel_groups) : panel_groups;
    depth_ = kGroup * ceil_div(groups, ceil_div(groups, most_groups));
    if (subsets) {
      entries_ = encode_subsets(weights, samples, fibres, depth_, scratch);
      return;
    }
    for (int64_t b = 0; b < samples; b += kTileRows) {
      for (int64_t j = 0; j < fibres; ++j) {
        for (int r = 0; r < kTileRows; ++r) {
          *scratch++ = b + r < samples ? weights[(b + r) * fibres + j] : 0;
        }
      }
    }
  }

  // Sample b goes to y + b * y_stride, as (times, size).
  void run(int threads, const Fibres<Data>& f, T* y, int64_t y_stride) const {
    const bool direct = samples_ <= kMostDirect;
    const int64_t units =
        direct ? ceil_div(f.times, kDirectTimes) : ceil_div(f.times * f.size, kTileColumns<T>);
    const double work = double(f.times) * f.cells() * (samples_ + 3);
    for_each_stretch(threads_for(threads, work), units, [&](int64_t begin, int64_t end) {
      if (!direct) {
        run_panels(f, begin * kTileColumns<T>, lesser(end * kTileColumns<T>, f.times * f.size), y,
                   y_stride);
      } else if constexpr (kMostDirect > 0) {
        run_direct(f, begin * kDirectTimes, lesser(end * kDirectTimes, f.times), y, y_stride);
      }
    });
  }

 private:
  void run_direct(const Fibres<T>& f, int64_t t, int64_t end, T* y, int64_t y_stride) const {
    for (; t + kDirectTimes <= end; t += kDirectTimes) {
      sum_directly<T, kDirectTimes>(f.during(t, kDirectTimes), weights_, samples_, y + t * f.size,
                                    y_stride);
    }
    for (; t < end; ++t) {
      sum_directly<T, 1>(f.during(t, 1), weights_, samples_, y + t * f.size, y_stride);
    }
  }

  void run_panels(const Fibres<Data>& f, int64_t begin, int64_t end, T* y, int64_t y_stride) const {
    constexpr int kColumns = kTileColumns<T>;
    alignas(kCacheLine) T panel[(kPanelDepth + kLanes<T>)*kColumns] = {};
    alignas(kCacheLine) T table[kTableGroups * kGroupSubsets * kColumns];
    const int64_t fibres = f.count(), groups = ceil_div(fibres, kGroup);
    for (int64_t c = begin; c < end; c += kColumns) {
      Lookahead next_data = lookahead(f, c);
      for (int64_t j = 0; j < fibres; j += depth_) {
        const PanelRange range{c, lesser<int64_t>(kColumns, end - c), j,
                               lesser(depth_, fibres - j)};
        pack(f, range, panel, Fixed<kColumns>{});
        const Destination<T> to{y + c, y_stride, samples_, range.columns, j > 0};
        with_vectors<T>(range.columns, [&](auto vectors) {
          if (entries_) {
            look_up<T, vectors>(tabulate(panel, range.depth, table),
                                entries_ + j / kGroup * kTileRows, groups, table, to, next_data);
          } else {
            weigh_panel<T, vectors>(range.depth, weights_ + j * kTileRows, fibres, panel, to,
                                    next_data);
          }
        });
      }
    }
  }

  // Each panel fetches its own share of the data, a time point and a panel ahead of its use.
  Lookahead lookahead(const Fibres<Data>& f, int64_t column) const {
    const int64_t total = f.times * f.size, first = column + f.size + kTileColumns<T>;
    const int64_t per_tile = f.count() / (entries_ ? kGroup : kStepsPerFetch);
    return {f.x + lesser(first, total) * f.count(),
            f.x + lesser(first + kTileColumns<T>, total) * f.count(),
            ceil_div(samples_, kTileRows) * per_tile};
  }

  const T* weights_;
  const TableEntry* entries_ = nullptr;  // In place of the weights, where those are subsets.
  int64_t samples_, depth_ = 0;
};

template <class T>
int fibre_sum(int threads, const tfm_shape& s, const T* x, const T* center, const T* weights,
              T* out) {
  const int64_t fibres = s.outer * s.inner, per_sample = s.times * s.size;
  prefer_huge_pages(out, s.members * s.samples * per_sample * sizeof(T));
  return for_each_part(threads, s.members, false, [&](int share, int64_t member) {
    const Scratch scratch((FibreSummer<T>::scratch_elements(s.samples, fibres) + 1) * sizeof(T));
    if (!scratch.data) return TFM_OUT_OF_MEMORY;
    const FibreSummer<T> summer(weights + member * s.samples * fibres, s.samples, fibres,
                                static_cast<T*>(scratch.data));
    summer.run(share, member_fibres(s, x, center, member), out + member * s.samples * per_sample,
               per_sample);
    return TFM_OK;
  });
}

}  // namespace
}  // namespace tfm
