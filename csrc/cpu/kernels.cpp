// Compiled once for each instruction set, which TFM_TARGET names. Everything in the headers below
// has internal linkage, so the linker cannot hand AVX-512 code to a caller that lacks it.
#include "kernels.h"

#include "best_samples.h"
#include "change_basis.h"
#include "cholesky.h"
#include "default_run.h"
#include "directional_scatters.h"
#include "draws.h"
#include "eigenvalues.h"
#include "eigenvectors.h"
#include "halving_run.h"
#include "mode_scatter.h"
#include "moments.h"
#include "next_directions.h"
#include "resamples.h"
#include "scatter.h"

#define TFM_QUOTE(name) #name
#define TFM_NAME(name) TFM_QUOTE(name)

namespace tfm {

template <class T>
static constexpr Kernels<T> kKernels{moments<T>,
                                     fibre_sum<T>,
                                     projected_scatter<T>,
                                     mode_scatter<T>,
                                     eigenvalues<T>,
                                     eigenvectors<T>,
                                     projected_scatter<float, T>,
                                     directional_scatters<T>,
                                     next_directions<T>,
                                     halving_run<T>,
                                     sum_of_best<T>,
                                     condensed_rows<T>,
                                     resample_vote<T>,
                                     default_run<T>,
                                     mark_smallest<T>,
                                     weigh_draws<T>,
                                     change_basis<T>};

const Target TFM_TARGET{TFM_NAME(TFM_TARGET), TFM_TEAMS_OF(TFM_TARGET), kKernels<float>,
                        kKernels<double>};

}  // namespace tfm
