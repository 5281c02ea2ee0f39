// Sums over subsets of the fibres, by the method of the Four Russians. The sums of all 16 subsets
// of each 4 fibres are tabulated once, and a sample then costs one addition for those 4 fibres.
#pragma once

#include "tile.h"

namespace tfm {
namespace {

constexpr int kGroup = 4, kGroupSubsets = 1 << kGroup;
constexpr int kLeastSubsets = 16;  // Fewer samples do not repay the table.
// So that a table stays in the first-level cache.
constexpr int kTableGroups = (24 << 10) / (kGroupSubsets * kTileVectors * kVectorBytes);

typedef uint16_t TableEntry __attribute__((may_alias));  // An offset within a group's table.

template <class T>
bool are_subsets(const T* weights, int64_t count) {
  for (int64_t e = 0; e < count; ++e) {
    if (weights[e] * (weights[e] - 1) != 0) return false;
  }
  return true;
}

// As (tiles of samples, groups, kTileRows), in less room than the weights would take.
template <class T>
const TableEntry* encode_subsets(const T* weights, int64_t samples, int64_t fibres, T* scratch) {
  TableEntry* const entries = reinterpret_cast<TableEntry*>(scratch);
  const int64_t groups = ceil_div(fibres, kGroup);
  memset(entries, 0, round_up(samples, kTileRows) * groups * sizeof(TableEntry));
  for (int64_t b = 0; b < samples; ++b) {
    TableEntry* const own = entries + b / kTileRows * groups * kTileRows + b % kTileRows;
    for (int64_t j = 0; j < fibres; ++j) {
      own[j / kGroup * kTileRows] += int(weights[b * fibres + j]) * kTileColumns<T> << j % kGroup;
    }
  }
  return entries;
}

// Returns the number of groups.
template <class T>
int64_t tabulate(const T* panel, int64_t depth, T* table) {
  constexpr int kColumns = kTileColumns<T>;
  for (int64_t first = 0; first < depth; first += kGroup, table += kGroupSubsets * kColumns) {
    for (int c = 0; c < kColumns; c += kLanes<T>) {
      Vec<T> rows[kGroup], sums[kGroupSubsets];
      sums[0] = Vec<T>{};
      TFM_UNROLL
      for (int j = 0; j < kGroup; ++j) {
        rows[j] = first + j < depth ? load(panel + (first + j) * kColumns + c) : Vec<T>{};
        sums[0] += 0 * rows[j];  // A NaN spreads to every sample, as it does in a product.
      }
      TFM_UNROLL
      for (int subset = 0; subset < kGroupSubsets; ++subset) {
        if (subset) sums[subset] = sums[subset & (subset - 1)] + rows[__builtin_ctz(subset)];
        store(table + subset * kColumns + c, sums[subset]);
      }
    }
  }
  return ceil_div(depth, kGroup);
}

template <class T, int Vectors = kTileVectors>
TFM_INLINE void look_up(int64_t groups, const TableEntry* entries, const T* table,
                        const Destination<T>& to, const char* upcoming) {
  if constexpr (Vectors > 1) {
    if (to.columns <= (Vectors - 1) * kLanes<T>) {
      return look_up<T, Vectors - 1>(groups, entries, table, to, upcoming);
    }
  }
  to.prefetch();
  Vec<T> sums[kTileRows][Vectors] = {};
  for (int64_t g = 0; g < groups; ++g, table += kGroupSubsets * kTileColumns<T>) {
    TFM_UNROLL
    for (int r = 0; r < kTileRows; ++r) {
      const T* const subset = table + entries[g * kTileRows + r];
      TFM_UNROLL
      for (int v = 0; v < Vectors; ++v) sums[r][v] += load(subset + v * kLanes<T>);
    }
    __builtin_prefetch(upcoming + g * kCacheLine, 0, 2);
  }
  to.write(sums);
}

}  // namespace
}  // namespace tfm
