// The bootstrap's vote: the threshold at which the resamples' ranks vary least, and their ranks.
#pragma once

#include <math.h>

#include "fused.h"
#include "simd.h"

namespace tfm {
namespace {

// Row 0 of the spectra is the data's own, and any more are the resamples'. Each row descends, and
// its values may be off by up to its error.
class Vote {
  // At one threshold: sums over the resamples of the ranks that are certain and of their squares,
  // and the number of eigenvalues that may lie on either side.
  struct Tally {
    int64_t ranks, squares, unsure, could_win;
  };

 public:
  static size_t scratch_bytes(const tfm_ballot& ballot) {
    return (ballot.n_thresholds + 1) * sizeof(Tally);
  }

  Vote(const tfm_ballot& ballot, const double* spectra, const double* errors, int64_t rows,
       int64_t size, void* scratch)
      : ballot_(ballot),
        spectra_(spectra),
        errors_(errors),
        rows_(rows),
        size_(size),
        voters_(rows - (rows > 1)),
        first_(reach(ballot.max_rank + 1)),
        end_(reach(ballot.min_rank)),
        tallies_(static_cast<Tally*>(memset(scratch, 0, scratch_bytes(ballot)))) {
    // Each eigenvalue is entered at the last threshold that it counts for, then summed downward.
    for (int64_t b = rows - voters_; b < rows; ++b) {
      for_each_value(b, [&](int64_t j, int64_t low, int64_t high) {
        if (low) tallies_[low - 1].ranks += 1, tallies_[low - 1].squares += 2 * j + 1;
        if (low) tallies_[low - 1].unsure -= 1;
        tallies_[high - 1].unsure += 1;
      });
    }
    for (Tally* t = tallies_ + ballot.n_thresholds; t > tallies_; --t) {
      t[-1].ranks += t->ranks, t[-1].squares += t->squares, t[-1].unsure += t->unsure;
    }
  }

  // Lists the resamples whose errors could change the result, and returns their number.
  int64_t in_doubt(int64_t* rows) {
    tallies_[steadiest(first_)].could_win = 1;
    for (const int64_t begin : {first_, int64_t{0}}) {
      int64_t best = begin;
      for (int64_t c = begin; c < end_; ++c) best = bound(c, 1) < bound(best, 1) ? c : best;
      for (int64_t c = begin; c < end_; ++c) {
        const double least = bound(c, -1), bar = bound(best, 1);
        tallies_[c].could_win |=
            c <= best ? least <= bar : least < bar;  // The first of a tie wins.
      }
    }
    int64_t count = 0;
    for (int64_t b = 1; b < rows_; ++b) {
      bool matters = false;
      for_each_value(b, [&](int64_t, int64_t low, int64_t high) {
        for (int64_t c = low; c < high; ++c) matters |= tallies_[c].could_win;
      });
      if (matters) rows[count++] = b;
    }
    return count;
  }

  // As tfm_resample_vote gives it.
  void write(int64_t* out) const {
    const int64_t chosen = out[0] = steadiest(first_);
    out[1] = steadiest(0) < first_;
    int64_t* const votes = static_cast<int64_t*>(memset(out + 2, 0, (size_ + 1) * sizeof *out));
    for (int64_t b = rows_ - voters_; b < rows_; ++b) {
      int64_t rank = 0;
      while (rank < size_ && spectra_[b * size_ + rank] > ballot_.thresholds[chosen]) ++rank;
      ++votes[rank];
    }
  }

 private:
  int64_t passed(double value) const {
    int64_t low = 0, high = value > ballot_.thresholds[0] ? ballot_.n_thresholds : 0;
    while (low < high) {
      const int64_t middle = (low + high) / 2;
      ballot_.thresholds[middle] < value ? low = middle + 1 : high = middle;
    }
    return low;
  }

  // The data themselves have this rank or more at the first so many thresholds.
  int64_t reach(int64_t rank) const {
    return rank == 0 ? ballot_.n_thresholds : rank > size_ ? 0 : passed(spectra_[rank - 1]);
  }

  // Eigenvalue j passes `low` thresholds for sure, and at most `high`, which is never 0.
  template <class Visit>
  void for_each_value(int64_t b, const Visit& visit) const {
    for (int64_t j = 0; j < size_; ++j) {
      const double value = spectra_[b * size_ + j], error = errors_[b];
      const int64_t high = passed(value + error);
      if (!high) return;
      visit(j, error > 0 ? passed(value - error) : high, high);
    }
  }

  // The variance of the ranks, times their number squared. It is whole, so ties are exact.
  int64_t spread(int64_t c) const {
    return voters_ * tallies_[c].squares - tallies_[c].ranks * tallies_[c].ranks;
  }

  // On the root of the true spread, which each rank that changes by one moves by at most root B.
  double bound(int64_t c, int side) const {
    const double slack = tallies_[c].unsure * (sqrt(double(voters_)) + 1e-6);
    return greater(sqrt(double(spread(c))) + side * slack, 0.0);
  }

  // With nothing allowed, the threshold that comes nearest to the allowed ranks.
  int64_t steadiest(int64_t begin) const {
    if (begin >= end_) return greater<int64_t>(end_ - 1, 0);
    int64_t best = begin, least = spread(begin);
    for (int64_t c = begin; c < end_ && least > 0; ++c) {
      if (spread(c) < least) best = c, least = spread(c);
    }
    return best;
  }

  const tfm_ballot& ballot_;
  const double *spectra_, *errors_;
  int64_t rows_, size_, voters_, first_, end_;
  Tally* tallies_;
};

}  // namespace
}  // namespace tfm
