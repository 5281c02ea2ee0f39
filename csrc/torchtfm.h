/* The C interface of torchtfm's kernels. csrc/cpu and csrc/cuda each build a library that
 * implements it. Arrays are dense and row-major, and every function returns a tfm_status. */
#ifndef TORCHTFM_H
#define TORCHTFM_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define TFM_API __attribute__((visibility("default")))

/* Raise it with any change to this file, cpu/fused.h, cuda/readiness.h or the arguments of a team's
 * kernel, here and in torchtfm/ops/_library.py. */
#define TFM_ABI_VERSION 7

enum tfm_status {
  TFM_OK = 0,
  TFM_BAD_ARGUMENT = 1,
  TFM_OUT_OF_MEMORY = 2,
  TFM_OUT_OF_REACH = 3,    /* No kernel serves this size: use the PyTorch twin. */
  TFM_NEEDS_WORKSPACE = 4, /* Call again with context->workspace_bytes of workspace. */
  TFM_DEVICE_ERROR = 1000  /* Plus the CUDA runtime's own code. */
};

enum tfm_dtype { TFM_FLOAT32 = 0, TFM_FLOAT64 = 1 };

typedef struct {
  int32_t dtype;
  int32_t target;  /* CPU: an instruction set, see tfm_target_name. CUDA: the device's index. */
  int32_t threads; /* CPU only. */
  void* stream;    /* This and the workspace: CUDA only. */
  void* workspace;
  int64_t workspace_bytes;
} tfm_context;

/* x is (members, times, outer, size, inner): the mode of interest has `size` rows, and the modes
 * before and after it are flattened. center is (members, outer, size, inner), and weights is
 * (members, samples, outer, inner). */
typedef struct {
  int64_t members, times, outer, size, inner, samples;
} tfm_shape;

TFM_API int tfm_abi_version(void);

/* The name of a target that can run here, else NULL. CPU targets are 0 to 2, slowest first. */
TFM_API const char* tfm_target_name(int target);

TFM_API const char* tfm_status_text(int status);

/* For x of (members, times, cells): the mean over time and the range (largest less smallest) of
 * each cell. The mean of a constant cell is exact; a NaN or inf makes it non-finite. */
TFM_API int tfm_moments(tfm_context* context, const void* x, int64_t members, int64_t times,
                        int64_t cells, void* mean, void* range);

/* out[m, b, t, i] = sum over p, q of (x[m, t, p, i, q] - center[m, p, i, q]) weights[m, b, p, q] */
TFM_API int tfm_fibre_sum(tfm_context* context, const tfm_shape* shape, const void* x,
                          const void* center, const void* weights, void* out);

/* out[m, b, i, j] = sum over t of y[m, b, t, i] y[m, b, t, j], where y is the fibre sum. */
TFM_API int tfm_projected_scatter(tfm_context* context, const tfm_shape* shape, const void* x,
                                  const void* center, const void* weights, void* out);

/* The outer products of the centred fibres themselves, summed over fibres and time. Time is cut
 * into `samples` stretches, which the caller adds up: out is (members, samples, size, size). */
TFM_API int tfm_mode_scatter(tfm_context* context, const tfm_shape* shape, const void* x,
                             const void* center, void* out);

/* Eigenvalues number 0, step, ..., (count - 1) step, largest first, of symmetric matrices
 * (batch, size, size) of which the lower triangle is read. out is (batch, count). */
TFM_API int tfm_eigenvalues(tfm_context* context, const void* matrices, int64_t batch, int64_t size,
                            int64_t count, int64_t step, void* out);

/* The leading eigenvectors, each with its largest entry positive. out is (batch, size, count). */
TFM_API int tfm_eigenvectors(tfm_context* context, const void* matrices, int64_t batch,
                             int64_t size, int64_t count, void* out);

/* Runs the kernel of csrc/teams that has this name. `arguments` is its struct, which also fixes
 * the dtypes. */
TFM_API int tfm_run_teams(tfm_context* context, const char* name, const void* arguments,
                          int64_t bytes);

#ifdef __cplusplus
}
#endif

#endif
