// Scatter matrices become correlations, in place.
#pragma once

#include <math.h>

#include "runtime.h"
#include "simd.h"

namespace tfm {
namespace {

// A row of zeros stays so.
template <class T>
int unit_diagonal(int threads, T* matrices, int64_t batch, int64_t size) {
  threads = threads_for(threads, double(batch) * size * size);
  return for_each_part(threads, batch, true, [&](int, int64_t b) {
    const Scratch scratch(size * sizeof(T));
    if (!scratch.data) return TFM_OUT_OF_MEMORY;
    T *const inverse = static_cast<T*>(scratch.data), *const matrix = matrices + b * size * size;
    for (int64_t i = 0; i < size; ++i) {
      const T variance = matrix[i * size + i];
      inverse[i] = variance > 0 ? T(1 / sqrt(variance)) : 0;
    }
    for (int64_t i = 0; i < size; ++i) {
      for (int64_t j = 0; j <= i; j += kLanes<T>) {  // The eigenvalue kernels read no more.
        T* const entry = matrix + i * size + j;
        store(entry, load(entry, size - j) * load(inverse + j, size - j) * inverse[i], size - j);
      }
    }
    return TFM_OK;
  });
}

}  // namespace
}  // namespace tfm
