// A few eigenvalues of each of many small matrices. One matrix sits in each vector lane, is made
// tridiagonal by Householder reflections, and gives up only the wanted values.
#pragma once

#include "roots.h"
#include "runtime.h"
#include "tridiagonal.h"

namespace tfm {
namespace {

constexpr int kLargestInterleaved = 1280;  // Beyond it, a group fits in no cache.

TFM_INLINE int64_t triangle(int64_t rows) { return rows * (rows + 1) / 2; }

// Packs the lower triangles, scaled to a largest entry of 1, and returns the scale: NaN in the
// lane of a matrix that is not finite.
template <class T>
Vec<T> interleave_matrices(const T* matrices, int64_t count, int64_t n, Vec<T>* packed) {
  constexpr int kWidth = kLanes<T>;
  const T* sources[kWidth];
  for (int lane = 0; lane < kWidth; ++lane) {
    sources[lane] = matrices + lesser<int64_t>(lane, count - 1) * n * n;
  }
  for (int64_t i = 0; i < n; ++i) {
    for (int64_t j = 0; j <= i; j += kWidth) {
      Vec<T> block[kWidth];
      TFM_UNROLL
      for (int lane = 0; lane < kWidth; ++lane) {
        block[lane] = load(sources[lane] + i * n + j, i + 1 - j);
      }
      transpose<T>(block);
      // Entries past the diagonal land on the next row, or in the margin after the last.
      TFM_UNROLL
      for (int c = 0; c < kWidth; ++c) packed[triangle(i) + j + c] = block[c];
    }
  }
  Vec<T> largest{}, poison{};
  for (int64_t e = 0; e < triangle(n); ++e) {
    largest = greater(largest, magnitude(packed[e]));
    poison += packed[e] * 0;
  }
  const Vec<T> scale = normalizer<T>(largest, largest);
  for (int64_t e = 0; e < triangle(n); ++e) packed[e] *= scale;
  return largest > 0 ? 1 / scale + poison : poison;
}

// The reflection in progress is A -= v w' + w v'. The next one's vector is u, and p gathers A u.
template <class T>
struct Reflections {
  Vec<T>*v, *w, *u, *p;
};

// Applies one reflection to some rows and multiplies them for the next, in a single visit.
template <class T, int Rows>
TFM_INLINE void reflect_rows(Vec<T>* packed, int64_t first, const Reflections<T>& r) {
  Vec<T>* rows[Rows];
  Vec<T> v[Rows], w[Rows], u[Rows], p[Rows];
  TFM_UNROLL
  for (int i = 0; i < Rows; ++i) {
    rows[i] = packed + triangle(first + i);
    v[i] = r.v[first + i], w[i] = r.w[first + i], u[i] = r.u[first + i], p[i] = Vec<T>{};
  }
  for (int64_t j = 0; j < first; ++j) {
    const Vec<T> vj = r.v[j], wj = r.w[j], uj = r.u[j];
    Vec<T> pj = r.p[j];
    TFM_UNROLL
    for (int i = 0; i < Rows; ++i) {
      const Vec<T> entry = rows[i][j] - v[i] * wj - w[i] * vj;
      rows[i][j] = entry;
      p[i] += entry * uj;
      pj += entry * u[i];
    }
    r.p[j] = pj;
  }
  TFM_UNROLL
  for (int i = 0; i < Rows; ++i) {
    TFM_UNROLL
    for (int j = 0; j <= i; ++j) {
      const Vec<T> entry = rows[i][first + j] - v[i] * w[j] - w[i] * v[j];
      rows[i][first + j] = entry;
      p[i] += entry * u[j];
      if (j < i) p[j] += entry * u[i];
    }
  }
  TFM_UNROLL
  for (int i = 0; i < Rows; ++i) r.p[first + i] = p[i];
}

// Clears rows from the last upward, so that what remains is always a prefix of `packed`.
template <class T>
void tridiagonalize_lanes(int64_t n, Vec<T>* packed, Reflections<T> r, Vec<T>* diagonal,
                          Vec<T>* off) {
  constexpr int kRows = kRegisters / 8;
  for (int64_t j = 0; j < n; ++j) r.v[j] = r.w[j] = Vec<T>{};
  for (int64_t m = n - 1; m >= 0; --m) {
    const Vec<T>* row = packed + triangle(m);
    const Vec<T> vm = r.v[m], wm = r.w[m];
    diagonal[m] = row[m] - 2 * vm * wm;
    if (m == 0) break;
    Vec<T> squares{};
    for (int64_t j = 0; j < m; ++j) {
      r.u[j] = row[j] - vm * r.w[j] - wm * r.v[j];
      squares += r.u[j] * r.u[j];
    }
    const Vec<T> norm = square_root<T>(squares), last = r.u[m - 1];
    off[m] = last < 0 ? norm : -norm;
    r.u[m - 1] = last - off[m];
    const Vec<T> half_length = greater(squares - last * off[m], broadcast(kNegligible<T>));
    const Vec<T> beta = squares > kNegligible<T> ? 1 / half_length : Vec<T>{};

    int64_t i = 0;
    for (; i < m % kRows; ++i) reflect_rows<T, 1>(packed, i, r);
    for (; i < m; i += kRows) reflect_rows<T, kRows>(packed, i, r);

    Vec<T> overlap{};
    for (int64_t j = 0; j < m; ++j) overlap += r.p[j] * r.u[j];
    const Vec<T> along = T(0.5) * beta * overlap;
    for (int64_t j = 0; j < m; ++j) r.w[j] = beta * (r.p[j] - along * r.u[j]);
    r = {r.u, r.w, r.v, r.p};
  }
  off[0] = Vec<T>{};
}

// Values that are tied may come out in either order, by a rounding error.
template <class T>
void keep_descending(T* values, int64_t count) {
  for (int64_t k = 1; k < count; ++k) values[k] = lesser(values[k - 1], values[k]);
}

// Too few matrices to fill the lanes: those hold one matrix's different eigenvalues instead.
template <class T>
int eigenvalues_of_one(const T* matrix, int n, int64_t count, int64_t step, T* out) {
  const int stride = int(round_up(n, kDoubles));
  const Scratch scratch(size_t(n + 5) * stride * sizeof(double));
  if (!scratch.data) return TFM_OUT_OF_MEMORY;
  double *const a = static_cast<double*>(scratch.data), *const diagonal = a + n * stride;
  double *const off = diagonal + stride, *const work = off + stride;

  const double scale = load_symmetric(matrix, n, stride, a);
  tridiagonalize(n, stride, a, diagonal, off, work, work + stride, work + 2 * stride);
  const double bound = prepare_counts<double>(n, diagonal, off, work);
  for (int64_t first = 0; first < count; first += kChains * kDoubles) {
    Bits<double> ranks[kChains];
    Vec<double> values[kChains];
    for (int e = 0; e < kChains * kDoubles; ++e) {
      ranks[e / kDoubles][e % kDoubles] = n - lesser(first + e, count - 1) * step;
    }
    find_roots<double, kChains>(n, diagonal, work, ranks, values);
    for (int e = 0; e < kChains * kDoubles && first + e < count; ++e) {
      out[first + e] = T(values[e / kDoubles][e % kDoubles] * bound * scale);
    }
  }
  keep_descending(out, count);
  return TFM_OK;
}

// Once all lanes have come down to `floor`, the rest of `out` is left as it is.
template <class T>
int eigenvalues_of_group(const T* matrices, int64_t batch, int64_t n, int64_t count, int64_t step,
                         T floor, T* out) {
  const Scratch scratch((triangle(n) + kLanes<T> + 6 * n) * sizeof(Vec<T>));
  if (!scratch.data) return TFM_OUT_OF_MEMORY;
  Vec<T>* const diagonal = static_cast<Vec<T>*>(scratch.data);
  Vec<T>*const off = diagonal + n, *const work = off + n, *const packed = work + 4 * n;

  Vec<T> scale = interleave_matrices(matrices, batch, n, packed);
  tridiagonalize_lanes<T>(n, packed, {work, work + n, work + 2 * n, work + 3 * n}, diagonal, off);
  Vec<T>* const coupling = work;
  const Vec<T> bound = prepare_counts<T>(n, diagonal, off, coupling);
  for (int64_t first = 0; first < count; first += kChains) {
    Vec<T> values[kChains];
    Bits<T> ranks[kChains] = {};
    for (int c = 0; c < kChains; ++c) {
      ranks[c] += typename Simd<T>::Word(n - lesser(first + c, count - 1) * step);
    }
    if (count - first > 2) {
      find_roots<T, kChains>(n, diagonal, coupling, ranks, values);
    } else {
      find_roots<T, 2>(n, diagonal, coupling, ranks, values);
    }
    for (int64_t c = 0; c < kChains && first + c < count; ++c) {
      const Vec<T> value = values[c] * bound * scale;
      for (int64_t lane = 0; lane < batch; ++lane) out[lane * count + first + c] = value[lane];
    }
    if (count - first > 2 && !in_any_lane(~(values[kChains - 1] * bound * scale <= floor))) break;
  }
  for (int64_t lane = 0; lane < batch; ++lane) keep_descending(out + lane * count, count);
  return TFM_OK;
}

template <class T>
int eigenvalues_by_groups(int threads, const T* matrices, int64_t batch, int64_t n, int64_t count,
                          int64_t step, T floor, T* out) {
  constexpr int64_t kWidth = kLanes<T>;
  SharedStatus status;
  const double work = double(batch) * n * (n * n + 300 * count);
  parallel_for(threads_for(threads, work), ceil_div(batch, kWidth), [&](int64_t group) {
    const int64_t first = group * kWidth;
    status.report(eigenvalues_of_group(matrices + first * n * n, lesser(kWidth, batch - first), n,
                                       count, step, floor, out + first * count));
  });
  return status.get();
}

template <class T>
int eigenvalues(int threads, const T* matrices, int64_t batch, int64_t n, int64_t count,
                int64_t step, T* out) {
  const bool are_few = 2 * batch <= kLanes<T>;
  if (n > (are_few ? kLargestSingleMatrix : kLargestInterleaved)) return TFM_OUT_OF_REACH;
  if (!are_few)
    return eigenvalues_by_groups(threads, matrices, batch, n, count, step, -T(INFINITY), out);
  SharedStatus status;
  parallel_for(
      threads_for(threads, double(batch) * n * (n * n + 300 * count)), batch, [&](int64_t b) {
        status.report(
            eigenvalues_of_one(matrices + b * n * n, int(n), count, step, out + b * count));
      });
  return status.get();
}

// All n for each matrix, but those below `floor` may be given as zero.
template <class T>
int eigenvalues_above(int threads, const T* matrices, int64_t batch, int64_t n, T floor, T* out) {
  memset(out, 0, batch * n * sizeof(T));
  return eigenvalues_by_groups(threads, matrices, batch, n, n, 1, floor, out);
}

}  // namespace
}  // namespace tfm
