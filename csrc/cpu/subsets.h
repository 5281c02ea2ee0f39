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

typedef uint16_t TableEntry __attribute__((may_alias));  // An offset within a panel's table.

template <class T>
bool are_subsets(const T* weights, int64_t count) {
  constexpr int kRun = 16 * kLanes<T>;
  for (int64_t first = 0; first < count; first += kRun) {
    Vec<T> misfit{};
    for (int64_t e = first; e < lesser(first + kRun, count); e += kLanes<T>) {
      const Vec<T> weight = load(weights + e, count - e);
      misfit += magnitude(weight * (weight - 1));
    }
    if (sum_lanes<T>(misfit) != 0) return false;
  }
  return true;
}

// As (tiles of samples, groups, kTileRows), in less room than the weights would take. A table
// covers `depth` fibres.
template <class T>
const TableEntry* encode_subsets(const T* weights, int64_t samples, int64_t fibres, int64_t depth,
                                 T* scratch) {
  TableEntry* const entries = reinterpret_cast<TableEntry*>(scratch);
  const int64_t groups = ceil_div(fibres, kGroup);
  memset(entries, 0, round_up(samples, kTileRows) * groups * sizeof(TableEntry));
  for (int64_t b = 0; b < samples; ++b, weights += fibres) {
    TableEntry* own = entries + b / kTileRows * groups * kTileRows + b % kTileRows;
    for (int64_t j = 0, in_table = 0; j < fibres; j += kGroup, own += kTileRows) {
      T subset = 0;
      TFM_UNROLL
      for (int e = 0; e < kGroup; ++e) subset += j + e < fibres ? weights[j + e] * (1 << e) : 0;
      *own = (in_table / kGroup * kGroupSubsets + int(subset)) * kTileColumns<T>;
      if ((in_table += kGroup) == depth) in_table = 0;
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

// Every sample's sum of a table's groups. A tile of samples has `all_groups` rows of entries.
template <class T, int Vectors>
__attribute__((noinline)) void look_up(int64_t groups, const TableEntry* entries,
                                       int64_t all_groups, const T* table, Destination<T> to,
                                       Lookahead& lookahead) {
  for (; to.rows > 0; entries += all_groups * kTileRows) {
    to.template prefetch<kTileRows>(kTileColumns<T>);
    Lookahead upcoming = lookahead;
    Vec<T> sums[kTileRows][Vectors] = {};
    TFM_UNROLL_BY(2)
    for (int64_t g = 0; g < groups; ++g) {
      TFM_UNROLL
      for (int r = 0; r < kTileRows; ++r) {
        const T* const subset = table + entries[g * kTileRows + r];
        TFM_UNROLL
        for (int v = 0; v < Vectors; ++v) sums[r][v] += load(subset + v * kLanes<T>);
      }
      upcoming.fetch();
    }
    lookahead = upcoming;
    to.write(sums);
  }
}

}  // namespace
}  // namespace tfm
