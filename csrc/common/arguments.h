// Argument checks and small arithmetic that the CPU and CUDA libraries share.
#pragma once

#include "../torchtfm.h"

#ifdef __CUDACC__
#define TFM_SHARED static inline __host__ __device__
#else
#define TFM_SHARED static inline
#endif

// These are static because files built for different instruction sets must not share code.
namespace tfm {

TFM_SHARED int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
TFM_SHARED int64_t round_up(int64_t a, int64_t b) { return ceil_div(a, b) * b; }

template <class T>
TFM_SHARED T lesser(T a, T b) {
  return a < b ? a : b;
}

template <class T>
TFM_SHARED T greater(T a, T b) {
  return a > b ? a : b;
}

template <class T>
TFM_SHARED T magnitude(T a) {
  return a < 0 ? -a : a;
}

// An untyped pointer that becomes whichever typed one its kernel takes.
struct Array {
  const void* data;
  template <class T>
  operator T*() const {
    return static_cast<T*>(const_cast<void*>(data));
  }
};

static inline bool is_valid(const tfm_context* context) {
  return context && (context->dtype == TFM_FLOAT32 || context->dtype == TFM_FLOAT64);
}

static inline bool is_valid(const tfm_shape* s) {
  return s && s->members > 0 && s->times > 0 && s->outer > 0 && s->size > 0 && s->inner > 0 &&
         s->samples > 0;
}

static inline bool is_valid_selection(int64_t batch, int64_t size, int64_t count, int64_t step) {
  return batch > 0 && size > 0 && count > 0 && step >= 0 && (count - 1) * step < size;
}

static inline const char* status_text(int status) {
  switch (status) {
    case TFM_OK:
      return "no error";
    case TFM_BAD_ARGUMENT:
      return "bad argument";
    case TFM_OUT_OF_MEMORY:
      return "out of memory";
    case TFM_OUT_OF_REACH:
      return "size beyond the kernel's reach";
    case TFM_NEEDS_WORKSPACE:
      return "workspace too small";
    default:
      return "unknown status";
  }
}

}  // namespace tfm
