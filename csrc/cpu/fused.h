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

/* For one member, repeats the two steps above from `start`, at most `steps` times, and only while
 * each sine is at most half the last. `steps` gets the number that brought the sine below
 * `tolerance`, or else 0. `directions` and `scatters` get the last step's results. */
TFM_API int tfm_halving_run(tfm_context* context, const tfm_modes* modes, int64_t times,
                            const void* x, const void* center, const void* const* start,
                            double tolerance, void* const* directions, void* const* scatters,
                            int64_t* steps);

/* The matrices of tfm_projected_scatter are cut into `pools` equal runs. out, (pools, size, size),
 * gets the sum of each one's `count` with the largest ratio of eigenvalue number 0 to number
 * `step`. */
TFM_API int tfm_sum_of_best(tfm_context* context, const tfm_shape* shape, const void* x,
                            const void* center, const void* weights, int64_t pools, int64_t step,
                            int64_t count, void* out);

/* For each member, the upper triangular R with R' R equal to the sum of the parts that
 * tfm_mode_scatter gives. Rows of zeros are allowed; a matrix that is singular in any other way may
 * get a 1 in `failures`, and the rest get 0. */
TFM_API int tfm_condensed_rows(tfm_context* context, const tfm_shape* shape, const void* x,
                               const void* center, void* out, int32_t* failures);

/* The rules of the bootstrap's vote. The thresholds ascend. */
typedef struct {
  const double* thresholds;
  int64_t n_thresholds, min_rank, max_rank;
} tfm_ballot;

/* The bootstrap's choice of a threshold for the eigenvalues of the correlations of one member's
 * tfm_projected_scatter. Sample 0 is the data, and any more are resamples. out gets the threshold's
 * index, whether max_rank ruled out a steadier one, and the number of resamples that have each rank
 * from 0 to size. spectrum, (size), gets the data's leading eigenvalues, and then zeros.
 *
 * If `own` is not null it is sample 0's scatter, and the resamples are screened in single
 * precision, whose eigenvalues may be off by `rounding` times the largest. */
TFM_API int tfm_resample_vote(tfm_context* context, const tfm_shape* shape, const void* x,
                              const void* center, const void* weights, const void* own,
                              double rounding, const tfm_ballot* ballot, double* spectrum,
                              int64_t* out);

/* For tfm_default_run. The screens use float32, whose error is as in tfm_resample_vote. */
typedef struct {
  int64_t subset_size, eigen_step;
  int64_t summed_first; /* The first or last mode, whose subsets are shared; or else this one. */
  int64_t screens_subsets, screens_resamples;
  double rounding;
} tfm_mode_plan;

/* The keys of the shared subsets come first, and then each mode's for each of its other modes. */
typedef struct {
  const tfm_mode_plan* modes;
  const double *subset_keys, *resample_keys;
  int64_t times, n_times; /* The rows of x, and the time points that they stand for. */
  int64_t n_samples, n_keep, n_shared, n_resamples, most_steps;
  double tolerance;
} tfm_plan;

/* The first four are lists with an array for each mode. */
typedef struct {
  void *const *directions, *const *scatters; /* As in tfm_halving_run. */
  void *const *values, *const *vectors; /* Of the scatter over n_times: (size), and (size, rank). */
  int64_t* ranks;
  double* spectra; /* Each vote's `spectrum`, end to end. */
  int64_t* counts; /* The steps, and then each vote's `out`. */
} tfm_findings;

/* For one member: pre-averaging, tfm_halving_run, each mode's tfm_resample_vote, and its loadings.
 * After 0 steps there are only the directions, and they are those of pre-averaging. */
TFM_API int tfm_default_run(tfm_context* context, const tfm_modes* modes, const tfm_plan* plan,
                            const tfm_ballot* ballot, const void* x, const void* center,
                            const tfm_findings* out);

/* For keys of (samples, size): 1 at each row's `count` smallest, and 0 elsewhere. */
TFM_API int tfm_mark_smallest(tfm_context* context, const double* keys, int64_t samples,
                              int64_t size, int64_t count, void* out);

/* A key u in [0, 1) draws fibre floor(u fibres), and any other draws none. keys is (samples,
 * fibres), and out is (1 + samples, fibres): the projection, then it times each row's counts of
 * draws. */
TFM_API int tfm_weigh_draws(tfm_context* context, const void* projection, const double* keys,
                            int64_t samples, int64_t fibres, void* out);

/* `count` fibres of `size`: the rows of a matrix, or with a flag its columns. */
typedef struct {
  int64_t count, size, reads_columns, writes_columns;
} tfm_fibre_layout;

/* Each fibre of out is that of source times matrix, (size, size), or if that is null a copy. */
TFM_API int tfm_change_basis(tfm_context* context, const tfm_fibre_layout* layout,
                             const void* source, const void* matrix, void* out);

#ifdef __cplusplus
}
#endif

#endif
