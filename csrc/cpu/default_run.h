// The default fit of a small series, from its random keys to the bootstrap's votes.
//
// Each stage is a kernel that Python can also call alone. On a small series, the way from one to
// the next takes Python longer than they take themselves.
#pragma once

#include "best_samples.h"
#include "draws.h"
#include "halving_run.h"
#include "resamples.h"

namespace tfm {
namespace {

template <class T>
struct Owned {
  explicit Owned(int64_t count)
      : scratch((count + 1) * sizeof(T)), data(static_cast<T*>(scratch.data)) {}
  const Scratch scratch;
  T* const data;
};

// Each of the rows, which are `stride` apart, becomes its Kronecker product with that of `factors`.
template <class T>
void extend_rows(T* rows, int64_t count, int64_t stride, int64_t width, const T* factors,
                 int64_t size) {
  for (int64_t b = 0; b < count; ++b, rows += stride, factors += size) {
    for (int64_t i = width - 1; i >= 0; --i) {
      const T own = rows[i];
      for (int64_t j = 0; j < size; ++j) rows[i * size + j] = own * factors[j];
    }
  }
}

// sum_of_best for one pool, as _series/screening.py has it: only the samples that float32 cannot
// rule out are scored in full. It is out of reach where the scatters leave the range of float32.
template <class T>
int screened_sum_of_best(int threads, const tfm_shape& s, const T* x, const T* center,
                         const T* weights, int64_t step, int64_t count, double rounding, T* out) {
  const int64_t entries = s.size * s.size, fibres = s.outer * s.inner, all = s.members * s.samples;
  const Owned<float> rough(all * (entries + fibres + 3));
  if (!rough.data) return TFM_OUT_OF_MEMORY;
  float *const narrowed = rough.data + all * entries, *const pairs = narrowed + all * fibres;
  float* const floors = pairs + 2 * all;
  for (int64_t i = 0; i < all * fibres; ++i) narrowed[i] = float(weights[i]);
  int status = projected_scatter<float, T>(threads, s, x, center, narrowed, rough.data);
  for (int64_t i = 0; i < all * s.size && !status; ++i) {
    if (!(rough.data[i * s.size + i % s.size] < kMostVariance)) status = TFM_OUT_OF_REACH;
  }
  if (!status) status = eigenvalues(threads, rough.data, all, s.size, 2, step, pairs);
  if (status) return status;

  float largest = 0, bar = 0;
  for (int64_t b = 0; b < all; ++b) largest = greater(largest, pairs[2 * b]);
  if (!(largest > kLeastVariance)) return TFM_OUT_OF_REACH;
  const float error = float(rounding) * largest;
  for (int64_t b = 0; b < all; ++b) {
    floors[b] = greater(pairs[2 * b] - error, 0.f) / (greater(pairs[2 * b + 1], 0.f) + error);
  }
  for (int64_t kept = 0; kept < count; ++kept) {
    int64_t best = 0;
    for (int64_t b = 1; b < all; ++b) best = floors[b] > floors[best] ? b : best;
    bar = floors[best], floors[best] = -1;
  }
  const auto contends = [&](int64_t b) {
    return floors[b] < 0 || pairs[2 * b] + error >= bar * (pairs[2 * b + 1] - error);
  };
  int64_t contenders = 0, done = 0;
  for (int64_t b = 0; b < all; ++b) contenders += contends(b);
  const Owned<T> exact(contenders * (entries + fibres + 2));
  const Owned<int64_t> ones(contenders);
  if (!exact.data || !ones.data) return TFM_OUT_OF_MEMORY;
  T *const chosen = exact.data + contenders * entries, *const ends = chosen + contenders * fibres;
  for (int64_t m = 0; m < s.members && !status; ++m) {
    tfm_shape own{1, s.times, s.outer, s.size, s.inner, 0};
    for (int64_t b = m * s.samples; b < (m + 1) * s.samples; ++b) {
      if (contends(b))
        memcpy(chosen + own.samples++ * fibres, weights + b * fibres, fibres * sizeof(T));
    }
    if (!own.samples) continue;
    const Fibres<T> f = member_fibres(s, x, center, m);
    status = projected_scatter(threads, own, f.x, f.center, chosen, exact.data + done * entries);
    done += own.samples;
  }
  if (!status) status = eigenvalues(threads, exact.data, contenders, s.size, 2, step, ends);
  for (int64_t b = 0; b < contenders; ++b) ones.data[b] = 1;
  if (!status) add_best(exact.data, entries, contenders, ends, ones.data, count, out);
  return status;
}

template <class T>
class DefaultRun {
 public:
  DefaultRun(int threads, const tfm_modes& m, const tfm_plan& plan, const T* x, const T* center)
      : threads_(threads), m_(m), plan_(plan), x_(x), center_(center), cells_(total_cells(m)) {}

  // Each mode's leading direction, of the best samples' covariances.
  int pre_average(void* const* directions) const {
    const int64_t shared = plan_.n_shared, last = m_.count - 1;
    const double* keys = plan_.subset_keys;
    // The subsets of the first and of the last mode, which several modes' samples may share.
    const Owned<T> first_subsets(shared * m_.dims[0]), last_subsets(shared * m_.dims[last]);
    if (!first_subsets.data || !last_subsets.data) return TFM_OUT_OF_MEMORY;
    const auto is_summed = [&](int64_t end) {
      bool found = false;
      for (int64_t k = 0; shared && k <= last; ++k) found |= plan_.modes[k].summed_first == end;
      return found;
    };
    if (is_summed(0)) draw(keys, shared, 0, first_subsets.data);
    if (is_summed(last)) draw(keys, shared, last, last_subsets.data);
    const double* own_keys[kMostModes];
    for (int64_t k = 0; k <= last; ++k) {
      own_keys[k] = keys;
      for (int64_t j = 0; j <= last; ++j) keys += is_drawn(j, k) * plan_.n_samples * m_.dims[j];
    }

    if (!shared) {
      return for_each_mode([&](int threads, int64_t k) {
        return best_direction(threads, k, own_keys[k], x_, center_, static_cast<T*>(directions[k]));
      });
    }
    int status = TFM_OK;
    for (const int64_t end : {int64_t{0}, last}) {
      if (status || !is_summed(end)) continue;
      const int64_t size = m_.dims[end], rest = cells_ / size;
      const Owned<T> sums(shared * (plan_.times + 1) * rest);
      if (!sums.data) return TFM_OUT_OF_MEMORY;
      T* const zeros = sums.data + shared * plan_.times * rest;
      memset(zeros, 0, shared * rest * sizeof(T));
      const tfm_shape shape{1, plan_.times, end ? 1 : size, rest, end ? size : 1, shared};
      status = fibre_sum(threads_, shape, x_, center_, (end ? last_subsets : first_subsets).data,
                         sums.data);
      for (int64_t k = 0; k <= last && !status; ++k) {
        if (plan_.modes[k].summed_first != end) continue;
        status = best_direction(threads_, k, own_keys[k], sums.data, zeros,
                                static_cast<T*>(directions[k]));
      }
    }
    return status;
  }

  // `spectra` and `counts` are those of tfm_resample_vote, end to end.
  int vote(const tfm_ballot& ballot, const void* const* directions, double* spectra,
           int64_t* counts) const {
    int64_t squares = 0;
    bool screens = false;
    for (int64_t k = 0; k < m_.count; ++k) {
      squares += m_.dims[k] * m_.dims[k], screens |= plan_.modes[k].screens_resamples;
    }
    const Owned<T> scatters(squares);
    if (!scatters.data) return TFM_OUT_OF_MEMORY;
    void* own[kMostModes];
    for (int64_t k = 0, before = 0; k < m_.count; before += m_.dims[k] * m_.dims[k], ++k) {
      own[k] = scatters.data + before;
    }
    int status =
        screens ? directional_scatters(threads_, m_, 1, plan_.times, x_, center_, directions, own)
                : 0;
    if (status) return status;
    return for_each_mode([&](int threads, int64_t k) {
      const int64_t size = m_.dims[k], fibres = cells_ / size, samples = plan_.n_resamples;
      const Owned<T> projection((samples + 2) * fibres);
      if (!projection.data) return int(TFM_OUT_OF_MEMORY);
      T* const weights = projection.data + fibres;
      tfm_shape shape{1, plan_.times, 1, size, 1, samples + 1};
      projection.data[0] = 1;
      int64_t earlier_rows = 0, earlier_fibres = 0;
      for (int64_t j = 0; j < m_.count; ++j) {
        if (j == k) continue;
        extend_rows(projection.data, 1, 0, shape.outer * shape.inner,
                    static_cast<const T*>(directions[j]), m_.dims[j]);
        (j < k ? shape.outer : shape.inner) *= m_.dims[j];
        if (j < k) earlier_rows += m_.dims[j], earlier_fibres += cells_ / m_.dims[j];
      }
      weigh_draws(projection.data, plan_.resample_keys + samples * earlier_fibres, samples, fibres,
                  weights);
      const tfm_mode_plan& mode = plan_.modes[k];
      const T* const scatter = mode.screens_resamples ? static_cast<T*>(own[k]) : nullptr;
      return resample_vote(threads, shape, x_, center_, weights, scatter, mode.rounding, ballot,
                           spectra + earlier_rows, counts + earlier_rows + 3 * k);
    });
  }

  // The eigenvalues of each mode's covariance, and as many eigenvectors as its vote asks for.
  int solve(const tfm_ballot& ballot, const int64_t* counts, const tfm_findings& out) const {
    return for_each_mode([&](int, int64_t k) {
      const int64_t size = m_.dims[k], *votes = counts + 2;
      for (int64_t j = 0; j < k; ++j) votes += m_.dims[j] + 3;
      int64_t rank = 0;
      for (int64_t r = 1; r <= size; ++r) rank = votes[r] > votes[rank] ? r : rank;
      out.ranks[k] = rank = greater<int64_t>(lesser(rank, ballot.max_rank), 1);
      const T* const scatter = static_cast<T*>(out.scatters[k]);
      T* const values = static_cast<T*>(out.values[k]);
      const int status = eigenvalues(1, scatter, 1, size, size, 1, values);
      for (int64_t i = 0; i < size; ++i) values[i] = greater<T>(values[i], 0) / T(plan_.n_times);
      return status
                 ? status
                 : eigenvectors_of(scatter, int(size), int(rank), static_cast<T*>(out.vectors[k]));
    });
  }

 private:
  // Where the modes go evenly into the threads, each takes its own, and none waits for another.
  template <class Run>
  int for_each_mode(const Run& run) const {
    bool are_alike = true;
    for (int64_t k = 1; k < m_.count; ++k)
      are_alike &= m_.dims[k] < 2 * m_.dims[0] && m_.dims[0] < 2 * m_.dims[k];
    return for_each_part(threads_, m_.count, are_alike && m_.count % threads_ == 0, run);
  }

  bool is_drawn(int64_t other, int64_t mode) const {
    return other != mode && other != plan_.modes[mode].summed_first;
  }

  void draw(const double*& keys, int64_t count, int64_t mode, T* subsets) const {
    mark_smallest(keys, count, m_.dims[mode], plan_.modes[mode].subset_size, subsets);
    keys += count * m_.dims[mode];
  }

  // From the series, or from its sums over each shared subset.
  int best_direction(int threads, int64_t k, const double* keys, const T* x, const T* center,
                     T* out) const {
    const tfm_mode_plan& mode = plan_.modes[k];
    const int64_t size = m_.dims[k], all = plan_.n_samples,
                  members = greater<int64_t>(plan_.n_shared, 1);
    const int64_t fibres =
        cells_ / size / (mode.summed_first == k ? 1 : m_.dims[mode.summed_first]);
    const Owned<T> weights(all * (fibres + kLongestRanked) + size * size);
    if (!weights.data) return TFM_OUT_OF_MEMORY;
    T *const subsets = weights.data + all * fibres, *const sum = subsets + all * kLongestRanked;
    tfm_shape s{members, plan_.times, 1, size, 1, all / members};
    for (int64_t b = 0; b < all; ++b) weights.data[b * fibres] = 1;
    for (int64_t j = 0; j < m_.count; ++j) {
      if (!is_drawn(j, k)) continue;
      draw(keys, all, j, subsets);
      extend_rows(weights.data, all, fibres, s.outer * s.inner, subsets, m_.dims[j]);
      (j < k ? s.outer : s.inner) *= m_.dims[j];
    }
    int status = TFM_OUT_OF_REACH;
    if (mode.screens_subsets) {
      status = screened_sum_of_best(threads, s, x, center, weights.data, mode.eigen_step,
                                    plan_.n_keep, mode.rounding, sum);
    }
    if (status == TFM_OUT_OF_REACH) {
      status =
          sum_of_best(threads, s, x, center, weights.data, 1, mode.eigen_step, plan_.n_keep, sum);
    }
    return status ? status : eigenvectors_of(sum, int(size), 1, out);
  }

  const int threads_;
  const tfm_modes& m_;
  const tfm_plan& plan_;
  const T *const x_, *const center_;
  const int64_t cells_;
};

template <class T>
int default_run(int threads, const tfm_modes& m, const tfm_plan& plan, const tfm_ballot& ballot,
                const T* x, const T* center, const tfm_findings& out) {
  if (m.count < 2 || m.count > kMostModes) return TFM_OUT_OF_REACH;
  T first[kMostModes][kLongestRanked];
  void* start[kMostModes];
  for (int64_t k = 0; k < m.count; ++k) {
    if (m.dims[k] > kLongestRanked) return TFM_OUT_OF_REACH;
    start[k] = first[k];
  }
  const DefaultRun<T> run(threads, m, plan, x, center);
  int64_t& steps = out.counts[0] = plan.most_steps;
  int status = run.pre_average(start);
  if (status) return status;
  status = halving_run(threads, m, plan.times, x, center, start, plan.tolerance, out.directions,
                       out.scatters, &steps);
  for (int64_t k = 0; !steps && k < m.count; ++k)
    memcpy(out.directions[k], start[k], m.dims[k] * sizeof(T));
  if (status || !steps) return status;
  status = run.vote(ballot, out.directions, out.spectra, out.counts + 1);
  return status ? status : run.solve(ballot, out.counts + 1, out);
}

}  // namespace
}  // namespace tfm
