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

bool is_valid(const tfm_modes* modes) {
  if (!modes || !modes->dims || modes->count < 1) return false;
  for (int64_t k = 0; k < modes->count; ++k) {
    if (modes->dims[k] < 1) return false;
  }
  return true;
}

bool is_valid(const tfm_ballot* ballot) {
  return ballot && ballot->n_thresholds > 0 && ballot->min_rank >= 0 && ballot->max_rank >= 0;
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

int tfm_rough_scatter(tfm_context* context, const tfm_shape* shape, const void* x,
                      const void* center, const float* weights, float* out) {
  return dispatch(context, tfm::is_valid(shape), [&](auto& kernels, int threads) {
    return kernels.rough_scatter(threads, *shape, Array{x}, Array{center}, weights, out);
  });
}

int tfm_directional_scatters(tfm_context* context, const tfm_modes* modes, int64_t members,
                             int64_t times, const void* x, const void* center,
                             const void* const* directions, void* const* out) {
  const bool valid = is_valid(modes) && members > 0 && times > 0;
  return dispatch(context, valid, [&](auto& kernels, int threads) {
    return kernels.directional_scatters(threads, *modes, members, times, Array{x}, Array{center},
                                        directions, out);
  });
}

int tfm_next_directions(tfm_context* context, const tfm_modes* modes, int64_t members,
                        const void* const* matrices, const void* const* earlier, int64_t count,
                        void* const* out, void* sines) {
  return dispatch(context, is_valid(modes) && members > 0, [&](auto& kernels, int threads) {
    return kernels.next_directions(threads, *modes, members, matrices, earlier, count, out,
                                   Array{sines});
  });
}

int tfm_halving_run(tfm_context* context, const tfm_modes* modes, int64_t times, const void* x,
                    const void* center, const void* const* start, double tolerance,
                    void* const* directions, void* const* scatters, int64_t* steps) {
  const bool valid = is_valid(modes) && times > 0 && *steps > 0;
  return dispatch(context, valid, [&](auto& kernels, int threads) {
    return kernels.halving_run(threads, *modes, times, Array{x}, Array{center}, start, tolerance,
                               directions, scatters, steps);
  });
}

int tfm_sum_of_best(tfm_context* context, const tfm_shape* shape, const void* x, const void* center,
                    const void* weights, int64_t pools, int64_t step, int64_t count, void* out) {
  const bool valid = tfm::is_valid(shape) && tfm::is_valid_selection(pools, shape->size, 2, step) &&
                     shape->members % pools == 0 && count > 0 &&
                     count <= shape->members / pools * shape->samples;
  return dispatch(context, valid, [&](auto& kernels, int threads) {
    return kernels.sum_of_best(threads, *shape, Array{x}, Array{center}, Array{weights}, pools,
                               step, count, Array{out});
  });
}

int tfm_condensed_rows(tfm_context* context, const tfm_shape* shape, const void* x,
                       const void* center, void* out, int32_t* failures) {
  return dispatch(context, tfm::is_valid(shape), [&](auto& kernels, int threads) {
    return kernels.condensed_rows(threads, *shape, Array{x}, Array{center}, Array{out}, failures);
  });
}

int tfm_resample_vote(tfm_context* context, const tfm_shape* shape, const void* x,
                      const void* center, const void* weights, const void* own, double rounding,
                      const tfm_ballot* ballot, double* spectrum, int64_t* out) {
  const bool valid =
      tfm::is_valid(shape) && shape->members == 1 && (!own || rounding > 0) && is_valid(ballot);
  return dispatch(context, valid, [&](auto& kernels, int threads) {
    return kernels.resample_vote(threads, *shape, Array{x}, Array{center}, Array{weights},
                                 Array{own}, rounding, *ballot, spectrum, out);
  });
}

int tfm_default_run(tfm_context* context, const tfm_modes* modes, const tfm_plan* plan,
                    const tfm_ballot* ballot, const void* x, const void* center,
                    const tfm_findings* out) {
  const bool valid = is_valid(modes) && is_valid(ballot) && plan && out && plan->times > 0 &&
                     plan->n_keep > 0 && plan->n_keep <= plan->n_samples && plan->most_steps > 0;
  return dispatch(context, valid, [&](auto& kernels, int threads) {
    return kernels.default_run(threads, *modes, *plan, *ballot, Array{x}, Array{center}, *out);
  });
}

int tfm_mark_smallest(tfm_context* context, const double* keys, int64_t samples, int64_t size,
                      int64_t count, void* out) {
  return dispatch(context, samples > 0 && size > 0, [&](auto& kernels, int) {
    return kernels.mark_smallest(keys, samples, size, count, Array{out});
  });
}

int tfm_weigh_draws(tfm_context* context, const void* projection, const double* keys,
                    int64_t samples, int64_t fibres, void* out) {
  return dispatch(context, samples > 0 && fibres > 0, [&](auto& kernels, int) {
    return kernels.weigh_draws(Array{projection}, keys, samples, fibres, Array{out});
  });
}

int tfm_change_basis(tfm_context* context, const tfm_fibre_layout* layout, const void* source,
                     const void* matrix, void* out) {
  const bool valid = layout && layout->count > 0 && layout->size > 0;
  return dispatch(context, valid, [&](auto& kernels, int threads) {
    return kernels.change_basis(threads, *layout, Array{source}, Array{matrix}, Array{out});
  });
}

int tfm_run_teams(tfm_context* context, const char* name, const void* arguments, int64_t bytes) {
  return dispatch(context, name && arguments, [&](auto&, int threads) {
    return find_target(context->target)->run_teams(threads, name, arguments, bytes);
  });
}
