// Kernels that are written once, for the CPU and for a GPU.
//
// A kernel is a struct of its arguments, each of 8 bytes, in the order in which ops/_teams.py packs
// them. It has `tasks()`, which are independent, each with `scratch_bytes()` of its own, and a team
// that runs it. That is one CPU thread with vector lanes (cpu/team.h), or one block of GPU threads
// (cuda/team.cuh). All of a team's threads run the kernel's text, and share out these loops:
//
//   each(n, f)      f(i) for every i below n, in any order. What it writes is then seen by all.
//   each_own(n, f)  Likewise, but only a later loop's f(i), for the same i, may read what it wrote.
//   sum<T>(n, f)    The sum of f(i), in an order that is fixed.
//   scan(n, start, f, combine, g)   g(i, running), where running combines start and f(0..i).
//   multiply(...)   A product of matrices, whose columns are a multiple of kStrip.
//   copy(...)       Of rows that lie apart, padded with zeros.
#pragma once

#include "../common/arguments.h"

#ifdef __CUDACC__
#define TFM_TEAM __device__
#define TFM_BOTH __host__ __device__
#else
#define TFM_TEAM
#define TFM_BOTH
#endif

namespace tfm {
namespace {

constexpr int kStrip = 16;
constexpr int kLongestList = 32;

struct List {
  int64_t count, items[kLongestList];
  TFM_BOTH int64_t operator[](int64_t i) const { return items[i]; }
};

// Any matrix, as of floats `row` and `column` apart.
struct Strided {
  const float* data;
  int64_t row, column;
};

// Hands out consecutive arrays of a task's scratch.
class Arena {
 public:
  TFM_TEAM explicit Arena(void* scratch) : next_(static_cast<char*>(scratch)) {}

  template <class T>
  TFM_BOTH static int64_t bytes(int64_t count) {
    return round_up(count * sizeof(T), 64);
  }

  template <class T>
  TFM_TEAM T* take(int64_t count) {
    T* const array = reinterpret_cast<T*>(next_);
    next_ += bytes<T>(count);
    return array;
  }

 private:
  char* next_;
};

// last[t] is the last time up to t at which is_seen holds, or -1. A branch would be mispredicted.
template <class Team, class IsSeen>
TFM_TEAM void find_last(Team team, int32_t length, IsSeen is_seen, int32_t* last) {
  team.scan(
      length, int32_t{-1}, [=](int32_t t) { return (t + 1) * int32_t(is_seen(t)) - 1; },
      [](int32_t a, int32_t b) { return greater(a, b); },
      [=](int64_t t, int32_t found) { last[t] = found; });
}

}  // namespace
}  // namespace tfm
