// The C interface on a GPU: checks the arguments, then picks the device and the dtype.
#include "../teams/catalogue.h"
#include "eigen.cuh"
#include "moments.cuh"
#include "readiness.h"
#include "scatter.cuh"
#include "team.cuh"

#define TFM_QUOTED(text) #text
#define TFM_TEXT_OF(macro) TFM_QUOTED(macro)

namespace {

using tfm::Array;

// Calls `call` with a zero of the right type, on the context's device.
template <class Call>
int dispatch(tfm_context* context, bool valid, Call call) {
  if (!valid || !tfm::is_valid(context)) return TFM_BAD_ARGUMENT;
  int previous = 0;
  cudaError_t error = cudaGetDevice(&previous);
  if (error == cudaSuccess && previous != context->target) error = cudaSetDevice(context->target);
  if (error != cudaSuccess) return tfm::status_of(error);
  const int status = context->dtype == TFM_FLOAT32 ? call(0.0f) : call(0.0);
  if (previous != context->target) cudaSetDevice(previous);
  return status;
}

}  // namespace

int tfm_abi_version(void) { return TFM_ABI_VERSION; }

const char* tfm_target_name(int target) {
  static thread_local cudaDeviceProp properties;
  return tfm::status_of(cudaGetDeviceProperties(&properties, target)) ? nullptr : properties.name;
}

const char* tfm_status_text(int status) {
  if (status < TFM_DEVICE_ERROR) return tfm::status_text(status);
  return cudaGetErrorString(static_cast<cudaError_t>(status - TFM_DEVICE_ERROR));
}

int tfm_toolkit_version(void) { return CUDART_VERSION; }

const char* tfm_architectures(void) { return TFM_TEXT_OF(TFM_ARCHITECTURES); }

int tfm_check_target(int target) {
  tfm_context context = {};
  context.target = target;
  return dispatch(&context, true, [](auto zero) {
    cudaFuncAttributes attributes;
    return tfm::status_of(cudaFuncGetAttributes(&attributes, tfm::moments_kernel<decltype(zero)>));
  });
}

int tfm_moments(tfm_context* context, const void* x, int64_t members, int64_t times, int64_t cells,
                void* mean, void* range) {
  return dispatch(context, members > 0 && times > 0 && cells > 0, [&](auto zero) {
    return tfm::moments<decltype(zero)>(*context, Array{x}, members, times, cells, Array{mean},
                                        Array{range});
  });
}

int tfm_fibre_sum(tfm_context* context, const tfm_shape* shape, const void* x, const void* center,
                  const void* weights, void* out) {
  return dispatch(context, tfm::is_valid(shape), [&](auto zero) {
    using T = decltype(zero);
    const auto fibres = tfm::all_fibres<T>(*shape, Array{x}, Array{center}, Array{weights});
    return tfm::sum_fibres<T>(*context, fibres, Array{out});
  });
}

int tfm_projected_scatter(tfm_context* context, const tfm_shape* shape, const void* x,
                          const void* center, const void* weights, void* out) {
  return dispatch(context, tfm::is_valid(shape), [&](auto zero) {
    using T = decltype(zero);
    const auto fibres = tfm::all_fibres<T>(*shape, Array{x}, Array{center}, Array{weights});
    return tfm::projected_scatter<T>(*context, fibres, Array{out});
  });
}

// One large matrix product, which the twin hands to cuBLAS.
int tfm_mode_scatter(tfm_context*, const tfm_shape*, const void*, const void*, void*) {
  return TFM_OUT_OF_REACH;
}

int tfm_eigenvalues(tfm_context* context, const void* matrices, int64_t batch, int64_t size,
                    int64_t count, int64_t step, void* out) {
  return dispatch(context, tfm::is_valid_selection(batch, size, count, step), [&](auto zero) {
    return tfm::eigenvalues<decltype(zero)>(*context, Array{matrices}, batch, size, count, step,
                                            Array{out});
  });
}

int tfm_eigenvectors(tfm_context* context, const void* matrices, int64_t batch, int64_t size,
                     int64_t count, void* out) {
  return dispatch(context, tfm::is_valid_selection(batch, size, count, 1), [&](auto zero) {
    return tfm::eigenvectors<decltype(zero)>(*context, Array{matrices}, batch, size, count,
                                             Array{out});
  });
}

int tfm_run_teams(tfm_context* context, const char* name, const void* arguments, int64_t bytes) {
  return dispatch(context, name && arguments, [&](auto) {
    return tfm::with_kernel(name, arguments, bytes,
                            [=](const auto& kernel) { return tfm::run_teams(*context, kernel); });
  });
}
