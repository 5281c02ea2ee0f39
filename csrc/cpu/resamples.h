// The bootstrap for one mode, from the resamples' weights to their votes.
//
// A resample only casts a vote, so its eigenvalues need few digits. They can be screened: found in
// single precision, and found again in full only where rounding could change the result.
#pragma once

#include "correlations.h"
#include "eigenvalues.h"
#include "scatter.h"
#include "votes.h"

namespace tfm {
namespace {

constexpr int64_t kResampleBytes = 24 << 20, kResampleUnit = 16;  // Of a batch of matrices.
constexpr double kWidestError = 0.05;
constexpr double kLeastVariance = 0x1p-60, kMostVariance = 0x1p60;  // That float32 holds in full.

template <class T>
class Resamples {
 public:
  static int64_t batch_size(const tfm_shape& s) {
    const int64_t fitting = kResampleBytes / (s.size * s.size * int64_t(sizeof(T)));
    return lesser(s.samples, greater(fitting / kResampleUnit, int64_t{1}) * kResampleUnit);
  }

  static size_t scratch_bytes(const tfm_shape& s, const tfm_ballot& ballot) {
    const int64_t each = s.size * s.size + s.size + s.outer * s.inner;
    return Vote::scratch_bytes(ballot) + (s.samples * (s.size + 2) + s.size) * sizeof(double) +
           (batch_size(s) * each + s.size * s.size) * sizeof(T) + kCacheLine;
  }

  Resamples(int threads, const tfm_shape& s, const T* x, const T* center, const T* weights,
            const tfm_ballot& ballot, void* scratch)
      : threads_(threads),
        s_(s),
        x_(x),
        center_(center),
        weights_(weights),
        ballot_(ballot),
        tallies_(scratch) {
    spectra_ = reinterpret_cast<double*>(static_cast<char*>(scratch) + Vote::scratch_bytes(ballot));
    errors_ = spectra_ + s.samples * s.size, largest_ = errors_ + s.samples;
    rows_ = reinterpret_cast<int64_t*>(largest_ + s.size);
    own_ = reinterpret_cast<T*>(rows_ + s.samples);
    batch_ = reinterpret_cast<void*>(
        round_up(reinterpret_cast<int64_t>(own_ + s.size * s.size), kCacheLine));
    for (int64_t b = 0; b < s.samples; ++b) rows_[b] = b;
  }

  int solve_all() {
    const int failure = solve<T>(rows_, s_.samples, 0);
    return failure ? failure : solve_own();
  }

  // `own` is the data's scatter in full precision.
  int screen(const T* own, double rounding) {
    for (int64_t i = 0; i < s_.size; ++i) largest_[i] = own[i * s_.size + i];
    const int status = solve<float>(rows_ + 1, s_.samples - 1, rounding);
    if (status != TFM_OK) return status == TFM_OUT_OF_REACH ? solve_all() : status;
    memcpy(own_, own, s_.size * s_.size * sizeof(T));
    if (const int failure = unit_diagonal(1, own_, 1, s_.size)) return failure;
    if (const int failure = solve_own()) return failure;
    return solve<T>(rows_, vote().in_doubt(rows_), 0);
  }

  Vote vote() const { return {ballot_, spectra_, errors_, s_.samples, s_.size, tallies_}; }
  const double* own_spectrum() const { return spectra_; }

 private:
  // The data's spectrum is also evidence for the user, so it goes on below the thresholds: to 12
  // values, 32 or all, whichever first takes in every sample's that pass.
  int solve_own() {
    const int64_t size = s_.size;
    T* const values = static_cast<T*>(batch_);
    for (const int64_t tried : {int64_t{12}, int64_t{32}, size}) {
      const int64_t count = lesser(tried, size);
      const auto passes = [&](double value) {
        return count < size && value > ballot_.thresholds[0];
      };
      bool is_short = false;
      for (int64_t b = 1; b < s_.samples; ++b) is_short |= passes(spectra_[b * size + count - 1]);
      if (is_short) continue;
      if (const int failure = eigenvalues_of_one(own_, int(size), count, 1, values)) return failure;
      for (int64_t j = 0; j < size; ++j) spectra_[j] = j < count ? greater<T>(values[j], 0) : 0;
      if (!passes(values[count - 1])) break;
    }
    errors_[0] = 0;
    return TFM_OK;
  }

  // The listed samples' eigenvalues that could pass a threshold, in the precision of U. They
  // count as exact if `rounding` is 0.
  template <class U>
  int solve(const int64_t* rows, int64_t count, double rounding) {
    const int64_t size = s_.size, fibres = s_.outer * s_.inner, step = batch_size(s_);
    U *const matrices = static_cast<U*>(batch_), *const values = matrices + step * size * size;
    U* const weights = values + step * size;
    const U floor = U(ballot_.thresholds[0] - (rounding > 0 ? kWidestError : 1e-6));
    for (tfm_shape part = s_; count > 0; rows += step, count -= step) {
      const int64_t n = part.samples = lesser(step, count);
      for (int64_t b = 0; b < n; ++b) {
        for (int64_t j = 0; j < fibres; ++j)
          weights[b * fibres + j] = U(weights_[rows[b] * fibres + j]);
        errors_[rows[b]] = 0;
      }
      int status = projected_scatter<U, T>(threads_, part, x_, center_, weights, matrices);
      if (!status && rounding > 0) status = note_lost_digits(matrices, rows, n);
      if (!status) status = unit_diagonal(threads_, matrices, n, size);
      if (!status) status = eigenvalues_above(threads_, matrices, n, size, floor, values);
      if (status) return status;
      if (rows[0] == 0) memcpy(own_, matrices, size * size * sizeof(U));
      for (int64_t b = 0; b < n; ++b) {
        for (int64_t j = 0; j < size; ++j) spectra_[rows[b] * size + j] = values[b * size + j];
        errors_[rows[b]] *= rounding * values[b * size];
        if (!(errors_[rows[b]] <= kWidestError)) return TFM_OUT_OF_REACH;
      }
    }
    return TFM_OK;
  }

  // Where a row's fibres cancel, what is left of it has fewer good digits.
  template <class U>
  int note_lost_digits(const U* matrices, const int64_t* rows, int64_t n) {
    const int64_t size = s_.size;
    for (int64_t i = 0; i < size; ++i) {
      const U* const variances = matrices + i * size + i;
      for (int64_t b = 0; b < n; ++b) {
        largest_[i] = greater<double>(variances[b * size * size], largest_[i]);
      }
      for (int64_t b = 0; b < n && largest_[i] != 0; ++b) {
        const double variance = variances[b * size * size];
        if (!(variance > kLeastVariance && variance < kMostVariance)) return TFM_OUT_OF_REACH;
        errors_[rows[b]] = greater(errors_[rows[b]], sqrt(largest_[i] / variance));
      }
    }
    return TFM_OK;
  }

  int threads_;
  const tfm_shape& s_;
  const T *x_, *center_, *weights_;
  const tfm_ballot& ballot_;
  void *tallies_, *batch_;
  double *spectra_, *errors_;
  double* largest_;  // Each row's variance, in the sample where it is largest.
  int64_t* rows_;
  T* own_;  // The data's correlations.
};

template <class T>
int resample_vote(int threads, const tfm_shape& s, const T* x, const T* center, const T* weights,
                  const T* own, double rounding, const tfm_ballot& ballot, double* spectrum,
                  int64_t* out) {
  if (s.size > kLargestInterleaved) return TFM_OUT_OF_REACH;
  const Scratch scratch(Resamples<T>::scratch_bytes(s, ballot));
  if (!scratch.data) return TFM_OUT_OF_MEMORY;
  Resamples<T> resamples(threads, s, x, center, weights, ballot, scratch.data);
  if (const int failure = own ? resamples.screen(own, rounding) : resamples.solve_all())
    return failure;
  resamples.vote().write(out);
  memcpy(spectrum, resamples.own_spectrum(), s.size * sizeof *spectrum);
  return TFM_OK;
}

}  // namespace
}  // namespace tfm
