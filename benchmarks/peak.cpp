// The two limits of a processor: multiply-adds that touch no memory, and reads that do no work.
#include <stdint.h>

typedef double Vector __attribute__((vector_size(VECTOR_BYTES), aligned(8)));
constexpr int kLanes = VECTOR_BYTES / 8, kChains = 12;

// Returns the number of double-precision multiply-adds done.
extern "C" double multiply_add(int threads, int64_t steps, double factor, double* sink) {
#pragma omp parallel num_threads(threads)
  {
    Vector chains[kChains];
    for (int c = 0; c < kChains; ++c) chains[c] = Vector{} + double(c);
    for (int64_t step = 0; step < steps; ++step) {
#pragma GCC unroll 12
      for (int c = 0; c < kChains; ++c) chains[c] = chains[c] * factor + factor;
    }
    for (int c = 1; c < kChains; ++c) chains[0] += chains[c];
#pragma omp critical
    for (int lane = 0; lane < kLanes; ++lane) *sink += chains[0][lane];
  }
  return double(threads) * steps * kChains * kLanes;
}

// Each thread reads four streams, as one does not keep the memory busy.
extern "C" void read_all(int threads, const Vector* data, int64_t bytes, double* sink) {
  const int64_t quarter = bytes / VECTOR_BYTES / 4;
#pragma omp parallel num_threads(threads)
  {
    Vector sum = {};
#pragma omp for
    for (int64_t i = 0; i < quarter; ++i) {
      sum += (data[i] + data[quarter + i]) + (data[2 * quarter + i] + data[3 * quarter + i]);
    }
#pragma omp critical
    for (int lane = 0; lane < kLanes; ++lane) *sink += sum[lane];
  }
}
