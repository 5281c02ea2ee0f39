/* The C interface of the fused steps, which only the CPU library has. Each does in one call what
 * would otherwise take several kernels, or many small PyTorch operations. */
#ifndef TORCHTFM_FUSED_H
#define TORCHTFM_FUSED_H

#include "../torchtfm.h"

#ifdef __cplusplus
extern "C" {
#endif

/* The sizes d_1, ..., d_K. A value for each mode is passed as a list of K arrays. */
typedef struct {
  int64_t count;
  const int64_t* dims;
} tfm_modes;

/* tfm_projected_scatter in single precision. x and center have the context's dtype, and are rounded
 * once they are subtracted. */
TFM_API int tfm_rough_scatter(tfm_context* context, const tfm_shape* shape, const void* x,
                              const void* center, const float* weights, float* out);

/* Each mode's projected scatter, under the Kronecker product of the other modes' directions.
 * x is (members, times, d_1, ..., d_K), and the other arrays also start with the members. */
TFM_API int tfm_directional_scatters(tfm_context* context, const tfm_modes* modes, int64_t members,
                                     int64_t times, const void* x, const void* center,
                                     const void* const* directions, void* const* out);

/* The first of tfm_eigenvectors, for each member's matrix of each mode. `earlier` is `count` lists
 * like `out`, end to end, and sines, (members, count), gets the sine of the angle to each in the
 * mode where it is widest. */
TFM_API int tfm_next_directions(tfm_context* context, const tfm_modes* modes, int64_t members,
                                const void* const* matrices, const void* const* earlier,
                                int64_t count, void* const* out, void* sines);

/* Of each member's `samples` matrices, the `count` with the largest ratio of eigenvalue number 0 to
 * number `step`, best first. scores is (members, count), and out is (members, count, size, size).
 */
TFM_API int tfm_best_samples(tfm_context* context, const void* matrices, int64_t members,
                             int64_t samples, int64_t size, int64_t step, int64_t count,
                             void* scores, void* out);

/* Rescales (batch, size, size), in place, to correlations. A row of zeros stays so. */
TFM_API int tfm_unit_diagonal(tfm_context* context, void* matrices, int64_t batch, int64_t size);

/* Upper triangular R with R' R equal to each of (batch, size, size). Rows of zeros are allowed; a
 * matrix that is singular in any other way may get a 1 in `failures`, and the rest get 0. */
TFM_API int tfm_cholesky_rows(tfm_context* context, const void* matrices, int64_t batch,
                              int64_t size, void* out, int32_t* failures);

/* The bootstrap's choice among ascending thresholds. spectra is (rows, size), each row descending:
 * the data's, then the resamples'. out gets the threshold's index, whether max_rank ruled out a
 * steadier one, and the number of resamples that have each rank from 0 to size. */
TFM_API int tfm_vote(tfm_context* context, const void* spectra, int64_t rows, int64_t size,
                     const double* thresholds, int64_t n_thresholds, int64_t min_rank,
                     int64_t max_rank, int64_t* out);

/* For keys of (samples, size): 1 at each row's `count` smallest, and 0 elsewhere. */
TFM_API int tfm_mark_smallest(tfm_context* context, const double* keys, int64_t samples,
                              int64_t size, int64_t count, void* out);

/* A key u in [0, 1) draws fibre floor(u fibres), and any other draws none. keys is (samples,
 * fibres), and out is (1 + samples, fibres): the projection, then it times each row's counts of
 * draws. */
TFM_API int tfm_weigh_draws(tfm_context* context, const void* projection, const double* keys,
                            int64_t samples, int64_t fibres, void* out);

#ifdef __cplusplus
}
#endif

#endif
