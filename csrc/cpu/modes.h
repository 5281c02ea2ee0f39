// The lengths of arrays that hold all modes' values end to end.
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

}  // namespace
}  // namespace tfm
