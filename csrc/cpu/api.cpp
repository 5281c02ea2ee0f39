// The C interface on the CPU: checks the arguments, then picks the instruction set and dtype.
#include "../common/arguments.h"
#include "kernels.h"

namespace {

const tfm::Target* find_target(int target) {
#ifdef __x86_64__
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (target == 1 && avx2) return &tfm::avx2;
  if (target == 2 && avx2 && __builtin_cpu_supports("avx512f") &&
      __builtin_cpu_supports("avx512dq")) {
    return &tfm::avx512;
  }
#endif
  return target == 0 ? &tfm::portable : nullptr;
}

using tfm::Array;

template <class Call>
int dispatch(const tfm_context* context, bool valid, Call call) {
  const tfm::Target* target = tfm::is_valid(context) ? find_target(context->target) : nullptr;
  if (!valid || !target) return TFM_BAD_ARGUMENT;
  const int threads = tfm::greater(context->threads, 1);
  return context->dtype == TFM_FLOAT32 ? call(target->float32, threads)
                                       : call(target->float64, threads);
}

}  // namespace

int tfm_abi_version(void) { return TFM_ABI_VERSION; }

const char* tfm_target_name(int target) {
  const tfm::Target* found = find_target(target);
  return found ? found->name : nullptr;
}

const char* tfm_status_text(int status) { return tfm::status_text(status); }

int tfm_moments(tfm_context* context, const void* x, int64_t members, int64_t times, int64_t cells,
                void* mean, void* range) {
  return dispatch(context, members > 0 && times > 0 && cells > 0, [&](auto& kernels, int threads) {
    return kernels.moments(threads, Array{x}, members, times, cells, Array{mean}, Array{range});
  });
}

int tfm_fibre_sum(tfm_context* context, const tfm_shape* shape, const void* x, const void* center,
                  const void* weights, void* out) {
  return dispatch(context, tfm::is_valid(shape), [&](auto& kernels, int threads) {
    return kernels.fibre_sum(threads, *shape, Array{x}, Array{center}, Array{weights}, Array{out});
  });
}

int tfm_projected_scatter(tfm_context* context, const tfm_shape* shape, const void* x,
                          const void* center, const void* weights, void* out) {
  return dispatch(context, tfm::is_valid(shape), [&](auto& kernels, int threads) {
    return kernels.projected_scatter(threads, *shape, Array{x}, Array{center}, Array{weights},
                                     Array{out});
  });
}

int tfm_mode_scatter(tfm_context* context, const tfm_shape* shape, const void* x,
                     const void* center, void* out) {
  return dispatch(context, tfm::is_valid(shape), [&](auto& kernels, int threads) {
    return kernels.mode_scatter(threads, *shape, Array{x}, Array{center}, Array{out});
  });
}

int tfm_eigenvalues(tfm_context* context, const void* matrices, int64_t batch, int64_t size,
                    int64_t count, int64_t step, void* out) {
  const bool valid = tfm::is_valid_selection(batch, size, count, step);
  return dispatch(context, valid, [&](auto& kernels, int threads) {
    return kernels.eigenvalues(threads, Array{matrices}, batch, size, count, step, Array{out});
  });
}

int tfm_eigenvectors(tfm_context* context, const void* matrices, int64_t batch, int64_t size,
                     int64_t count, void* out) {
  const bool valid = tfm::is_valid_selection(batch, size, count, 1);
  return dispatch(context, valid, [&](auto& kernels, int threads) {
    return kernels.eigenvectors(threads, Array{matrices}, batch, size, count, Array{out});
  });
}
