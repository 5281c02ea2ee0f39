// Finds a kernel by its name.
#pragma once

#include <string.h>

#include "band_filter.h"
#include "conjugate.h"
#include "filters.h"
#include "har.h"
#include "kronecker.h"
#include "pooling.h"
#include "screening.h"
#include "shrinkage.h"
#include "smoothing.h"

namespace tfm {
namespace {

template <class Kernel, class... Others, class Run>
int with_kernel_among(const char* name, const void* arguments, int64_t bytes, Run run) {
  if (strcmp(name, Kernel::kName) == 0) {
    if (bytes != sizeof(Kernel)) return TFM_BAD_ARGUMENT;
    Kernel kernel;
    memcpy(&kernel, arguments, sizeof kernel);
    return kernel.tasks() > 0 ? run(kernel) : TFM_BAD_ARGUMENT;
  }
  if constexpr (sizeof...(Others) > 0) {
    return with_kernel_among<Others...>(name, arguments, bytes, run);
  } else {
    return TFM_OUT_OF_REACH;
  }
}

// `Own` are those that only the caller's library has.
template <class... Own, class Run>
int with_kernel(const char* name, const void* arguments, int64_t bytes, Run run) {
  return with_kernel_among<Interpolated, SeasonalProfile, HarProducts, HarColumns, HarResiduals,
                           PooledSlopes, Recursion, MovingSums, BandFilter, NextDirection,
                           ConjugateStep, Packing, Departures, Pauses, Breaches, KroneckerProduct,
                           Shrinkage, Own...>(name, arguments, bytes, run);
}

}  // namespace
}  // namespace tfm
