// The table of kernels that kernels.cpp fills, once for each instruction set.
#pragma once

#include "../torchtfm.h"

namespace tfm {

template <class T>
struct Kernels {
  int (*moments)(int threads, const T* x, int64_t members, int64_t times, int64_t cells, T* mean,
                 T* range);
  int (*fibre_sum)(int threads, const tfm_shape&, const T* x, const T* center, const T* weights,
                   T* out);
  int (*projected_scatter)(int threads, const tfm_shape&, const T* x, const T* center,
                           const T* weights, T* out);
  int (*mode_scatter)(int threads, const tfm_shape&, const T* x, const T* center, T* out);
  int (*eigenvalues)(int threads, const T* matrices, int64_t batch, int64_t size, int64_t count,
                     int64_t step, T* out);
  int (*eigenvectors)(int threads, const T* matrices, int64_t batch, int64_t size, int64_t count,
                      T* out);
};

struct Target {
  const char* name;
  Kernels<float> float32;
  Kernels<double> float64;
};

extern const Target portable, avx2, avx512;

}  // namespace tfm
