// One block reduces one symmetric matrix by Householder reflections. Thread j owns column j.
#pragma once

#include <math.h>

#include "launch.cuh"

namespace tfm {

constexpr int kLargestMatrix = 256;

// The largest matrix that is kept in shared memory. Larger ones work in global memory.
template <class W>
constexpr int kSharedMatrix = sizeof(W) == 8 ? 64 : 96;

template <class W>
constexpr W kEpsilon = sizeof(W) == 8 ? W(2.220446049250313e-16) : W(1.1920929e-7);

// Its spectrum lies in [-1, 1]. off[i] couples rows i - 1 and i.
template <class W>
struct Tridiagonal {
  W diagonal[kLargestMatrix], off[kLargestMatrix], betas[kLargestMatrix];
};

// Fills both triangles, scaled to a largest entry of 1. Returns the scale: NaN if not finite.
template <class T, class W>
__device__ W load_symmetric(const T* matrix, int n, W* a) {
  W largest = 0, poison = 0;
  for (int e = threadIdx.x; e < n * n; e += blockDim.x) {
    if (e % n > e / n) continue;
    largest = greater(largest, magnitude(W(matrix[e])));
    poison += matrix[e] * 0;
  }
  largest = block_max(largest);
  for (int e = threadIdx.x; e < n * n; e += blockDim.x) {
    if (e % n <= e / n) a[e] = a[e % n * n + e / n] = largest > 0 ? matrix[e] / largest : 0;
  }
  return largest + block_sum(poison);
}

// Leaves in row m of `a` the vector u of the reflection I - betas[m] u u' that cleared that row.
// Returns the factor by which the result was scaled down.
template <class W>
__device__ W tridiagonalize(int n, W* a, Tridiagonal<W>& t) {
  __shared__ W u[kLargestMatrix], w[kLargestMatrix];
  constexpr W kNegligible = kEpsilon<W> * kEpsilon<W> * kEpsilon<W>;
  const int j = threadIdx.x;
  W off = 0, next_off = 0;  // The entries above and below this thread's diagonal one.
  for (int m = n - 1; m > 0; --m) {
    W own = j < m ? a[m * n + j] : 0;
    const W squares = block_sum(own * own), last = block_sum(j == m - 1 ? own : 0);
    const W cleared = last < 0 ? sqrt(squares) : -sqrt(squares);
    const W beta = squares > kNegligible ? 1 / (squares - last * cleared) : 0;
    if (j == m) off = cleared, t.betas[m] = beta;
    if (j == m - 1) next_off = cleared, a[m * n + j] = own = last - cleared;
    u[j] = own;
    __syncthreads();
    W product = 0;
    for (int i = 0; j < m && i < m; ++i) product += a[i * n + j] * u[i];
    const W along = W(0.5) * beta * block_sum(product * own),
            partner = beta * (product - along * own);
    w[j] = partner;
    __syncthreads();
    for (int i = 0; j < m && i < m; ++i) a[i * n + j] -= u[i] * partner + w[i] * own;
  }
  const W diagonal = j < n ? a[j * n + j] : 0;
  const W disc = magnitude(diagonal) + magnitude(off) + magnitude(next_off);
  const W bound = greater(block_max(disc), W(kEpsilon<W>));
  t.diagonal[j] = diagonal / bound;
  t.off[j] = off / bound;
  __syncthreads();
  return bound;
}

// Eigenvalue number `index` from the largest. A whole warp calls this, and each lane tries a shift.
template <class W>
__device__ W multisect(int n, const Tridiagonal<W>& t, int index) {
  constexpr W kLeastPivot = kEpsilon<W> * kEpsilon<W>;
  W low = -1, width = 2;
  while (width > kEpsilon<W> / 2) {
    width /= kWarp + 1;
    const W shift = low + width * W(threadIdx.x % kWarp + 1);
    int below = 0;
    W pivot = 1;
    for (int i = 0; i < n; ++i) {
      pivot = t.diagonal[i] - shift - t.off[i] * t.off[i] / pivot;
      if (magnitude(pivot) < kLeastPivot) pivot = -kLeastPivot;
      below += pivot < 0;
    }
    low += width * W(__popc(__ballot_sync(kWholeWarp, below < n - index)));
  }
  return low;
}

}  // namespace tfm
