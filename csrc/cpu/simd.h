// Vectors as wide as the instruction set that this file is compiled for.
#pragma once

#include <string.h>

#include <type_traits>
#include <utility>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "../common/arguments.h"

#define TFM_INLINE inline __attribute__((always_inline))
#define TFM_PRAGMA(text) _Pragma(#text)
#define TFM_UNROLL_BY(count) TFM_PRAGMA(GCC unroll count)
#define TFM_UNROLL TFM_UNROLL_BY(32)

namespace tfm {
namespace {

// TFM_WIDE_PORTABLE lets any processor test AVX-512's tiles.
#if defined(__AVX512F__) || (defined(TFM_WIDE_PORTABLE) && !defined(__AVX2__))
constexpr int kVectorBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kVectorBytes = 16, kRegisters = 32;
#else
constexpr int kVectorBytes = 16, kRegisters = 16;
#endif

constexpr int kCacheLine = 64;

template <class T>
struct Simd {
  using Word = std::conditional_t<sizeof(T) == 8, uint64_t, uint32_t>;
  typedef T Vec __attribute__((vector_size(kVectorBytes)));
  typedef Word Bits __attribute__((vector_size(kVectorBytes)));
};

template <class T>
using Vec = typename Simd<T>::Vec;
template <class T>
using Bits = typename Simd<T>::Bits;
template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);

template <class T>
TFM_INLINE Vec<T> broadcast(T value) {
  return value - Vec<T>{};
}

template <class T>
TFM_INLINE Vec<T> load(const T* source) {
  Vec<T> v;
  memcpy(&v, source, sizeof v);
  return v;
}

template <class T>
TFM_INLINE void store(T* target, Vec<T> v) {
  memcpy(target, &v, sizeof v);
}

#if defined(__AVX2__) && !defined(__AVX512F__)
TFM_INLINE __m256i first_words(int64_t count) {
  return _mm256_cmpgt_epi32(_mm256_set1_epi32(int(count)),
                            _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
}
#endif

// Touches only the first `count` elements, where count > 0. Other lanes are zero.
template <class T>
TFM_INLINE Vec<T> load(const T* source, int64_t count) {
  if (count >= kLanes<T>) return load(source);
#if defined(__AVX512F__)
  return (Vec<T>)_mm512_maskz_loadu_ps((1u << (count * sizeof(T) / 4)) - 1, source);
#elif defined(__AVX2__)
  return (Vec<T>)_mm256_maskload_ps(reinterpret_cast<const float*>(source),
                                    first_words(count * sizeof(T) / 4));
#else
  Vec<T> v{};
  TFM_UNROLL
  for (int lane = 0; lane < kLanes<T> - 1; ++lane) {
    if (lane < count) v[lane] = source[lane];
  }
  return v;
#endif
}

template <class T>
TFM_INLINE void store(T* target, Vec<T> v, int64_t count) {
  if (count >= kLanes<T>) return store(target, v);
#if defined(__AVX512F__)
  _mm512_mask_storeu_ps(target, (1u << (count * sizeof(T) / 4)) - 1, (__m512)v);
#elif defined(__AVX2__)
  // In pieces, as a masked store takes dozens of steps on AMD processors.
  char* bytes = reinterpret_cast<char*>(target);
  __m128 piece = _mm256_castps256_ps128((__m256)v);
  if (count * sizeof(T) & 16) {
    memcpy(bytes, &piece, 16);
    bytes += 16, piece = _mm256_extractf128_ps((__m256)v, 1);
  }
  if (count * sizeof(T) & 8) {
    memcpy(bytes, &piece, 8);
    bytes += 8, piece = _mm_movehl_ps(piece, piece);
  }
  if (count * sizeof(T) & 4) memcpy(bytes, &piece, 4);
#else
  TFM_UNROLL
  for (int lane = 0; lane < kLanes<T> - 1; ++lane) {
    if (lane < count) target[lane] = v[lane];
  }
#endif
}

// The lanes of `low`, then those of `high`, rounded to single precision.
TFM_INLINE Vec<float> narrow(Vec<double> low, Vec<double> high) {
#if defined(__AVX512F__)
  const __m256 halves[] = {_mm512_maskz_cvtpd_ps(0xff, low), _mm512_maskz_cvtpd_ps(0xff, high)};
  return _mm512_insertf32x8(_mm512_castps256_ps512(halves[0]), halves[1], 1);
#elif defined(__AVX2__)
  return _mm256_set_m128(_mm256_cvtpd_ps(high), _mm256_cvtpd_ps(low));
#else
  Vec<float> v{};
  TFM_UNROLL
  for (int lane = 0; lane < kLanes<double>; ++lane) {
    v[lane] = float(low[lane]), v[kLanes<double> + lane] = float(high[lane]);
  }
  return v;
#endif
}

template <class T>
TFM_INLINE Vec<T> square_root(Vec<T> v) {
  for (int lane = 0; lane < kLanes<T>; ++lane) {
    v[lane] = sizeof(T) == 8 ? __builtin_sqrt(v[lane]) : __builtin_sqrtf(v[lane]);
  }
  return v;
}

// Sees a and b as runs of Run lanes, and interleaves their even runs, or their odd ones.
template <class T, int Run, bool Odd, int... Lane>
TFM_INLINE Vec<T> interleave(Vec<T> a, Vec<T> b, std::integer_sequence<int, Lane...>) {
#define TFM_SOURCE_LANE ((Lane & Run ? kLanes<T> - Run : 0) + Lane + (Odd ? Run : 0))
#ifdef __clang__
  return __builtin_shufflevector(a, b, TFM_SOURCE_LANE...);
#else
  return __builtin_shuffle(a, b, Bits<T>{TFM_SOURCE_LANE...});
#endif
#undef TFM_SOURCE_LANE
}

template <class T, int Run, bool Odd>
TFM_INLINE Vec<T> interleave(Vec<T> a, Vec<T> b) {
  return interleave<T, Run, Odd>(a, b, std::make_integer_sequence<int, kLanes<T>>{});
}

template <class T, int Run = 1>
TFM_INLINE void transpose(Vec<T> (&rows)[kLanes<T>]) {
  if constexpr (Run < kLanes<T>) {
    TFM_UNROLL
    for (int i = 0; i < kLanes<T>; ++i) {
      if (i & Run) continue;
      const Vec<T> a = rows[i], b = rows[i | Run];
      rows[i] = interleave<T, Run, false>(a, b);
      rows[i | Run] = interleave<T, Run, true>(a, b);
    }
    transpose<T, 2 * Run>(rows);
  }
}

template <class T, int Run = kLanes<T> / 2>
TFM_INLINE T sum_lanes(Vec<T> v) {
  if constexpr (Run == 0) {
    return v[0];
  } else {
    return sum_lanes<T, Run / 2>(v + interleave<T, Run, true>(v, v));
  }
}

}  // namespace
}  // namespace tfm
