// The table of kernels that kernels.cpp fills, once for each instruction set.
#pragma once

#include "fused.h"

#define TFM_JOIN(first, second) first##second
#define TFM_TEAMS_OF(target) TFM_JOIN(target, _teams)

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
  int (*rough_scatter)(int threads, const tfm_shape&, const T* x, const T* center,
                       const float* weights, float* out);
  int (*directional_scatters)(int threads, const tfm_modes&, int64_t members, int64_t times,
                              const T* x, const T* center, const void* const* directions,
                              void* const* out);
  int (*next_directions)(int threads, const tfm_modes&, int64_t members,
                         const void* const* matrices, const void* const* earlier, int64_t count,
                         void* const* out, T* sines);
  int (*halving_run)(int threads, const tfm_modes&, int64_t times, const T* x, const T* center,
                     const void* const* start, double tolerance, void* const* directions,
                     void* const* scatters, int64_t* steps);
  int (*sum_of_best)(int threads, tfm_shape, const T* x, const T* center, const T* weights,
                     int64_t pools, int64_t step, int64_t count, T* out);
  int (*condensed_rows)(int threads, const tfm_shape&, const T* x, const T* center, T* out,
                        int32_t* failures);
  int (*resample_vote)(int threads, const tfm_shape&, const T* x, const T* center, const T* weights,
                       const T* own, double rounding, const tfm_ballot&, double* spectrum,
                       int64_t* out);
  int (*default_run)(int threads, const tfm_modes&, const tfm_plan&, const tfm_ballot&, const T* x,
                     const T* center, const tfm_findings&);
  int (*mark_smallest)(const double* keys, int64_t samples, int64_t size, int64_t count, T* out);
  int (*weigh_draws)(const T* projection, const double* keys, int64_t samples, int64_t fibres,
                     T* out);
  int (*change_basis)(int threads, const tfm_fibre_layout&, const T* source, const T* matrix,
                      T* out);
};

using RunTeams = int(int threads, const char* name, const void* arguments, int64_t bytes);
RunTeams portable_teams, avx2_teams, avx512_teams;

struct Target {
  const char* name;
  RunTeams* run_teams;
  Kernels<float> float32;
  Kernels<double> float64;
};

extern const Target portable, avx2, avx512;

}  // namespace tfm
