// Sizes over all modes, and lists that hold an array for each.
#pragma once

#include "fused.h"

namespace tfm {
namespace {

inline int64_t total_rows(const tfm_modes& m) {
  int64_t total = 0;
  for (int64_t k = 0; k < m.count; ++k) total += m.dims[k];
  return total;
}

inline int64_t total_squares(const tfm_modes& m) {
  int64_t total = 0;
  for (int64_t k = 0; k < m.count; ++k) total += m.dims[k] * m.dims[k];
  return total;
}

inline int64_t total_cells(const tfm_modes& m) {
  int64_t total = 1;
  for (int64_t k = 0; k < m.count; ++k) total *= m.dims[k];
  return total;
}

// One member's part of a list of (members, d_k) vectors, or of (members, d_k, d_k) matrices.
template <class T, int Order, class Pointer>
struct ByMode {
  const tfm_modes& m;
  const Pointer* list;
  int64_t member;

  T* operator[](int64_t k) const {
    return static_cast<T*>(list[k]) + member * m.dims[k] * (Order == 2 ? m.dims[k] : 1);
  }
};

template <class T>
using Directions = ByMode<const T, 1, const void*>;

}  // namespace
}  // namespace tfm
