// A team of teams/team.h on a GPU: one block, with its scratch in the workspace.
#pragma once

#include "../teams/team.h"
#include "launch.cuh"

namespace tfm {
namespace {

constexpr int kTeamThreads = 128;
constexpr int64_t kMostTeams = 2048, kMostWorkspace = int64_t{256} << 20;

struct Team {
  template <class F>
  __device__ void each_own(int64_t count, F f) const {
    for (int64_t i = threadIdx.x; i < count; i += kTeamThreads) f(i);
  }

  template <class F>
  __device__ void each(int64_t count, F f) const {
    each_own(count, f);
    __syncthreads();
  }

  template <class T, class F>
  __device__ T sum(int64_t count, F f) const {
    T own = 0;
    each_own(count, [&](int64_t i) { own += f(i); });
    return block_sum(own);
  }

  // Each thread combines a stretch, and then goes over it again from what comes before it.
  template <class T, class Read, class Combine, class Write>
  __device__ void scan(int64_t count, T start, Read read, Combine combine, Write write) const {
    __shared__ T totals[kTeamThreads];
    const int64_t share = ceil_div(count, kTeamThreads), first = threadIdx.x * share;
    const int64_t end = lesser(first + share, count);
    T running = start;
    for (int64_t i = first; i < end; ++i) running = combine(running, read(i));
    totals[threadIdx.x] = running;
    __syncthreads();
    running = start;
    for (unsigned other = 0; other < threadIdx.x; ++other)
      running = combine(running, totals[other]);
    for (int64_t i = first; i < end; ++i) write(i, running = combine(running, read(i)));
    __syncthreads();
  }

  __device__ void copy(int64_t rows, int64_t count, const float* from, int64_t from_stride,
                       float* to, int64_t to_stride, int64_t padded) const {
    each(rows * padded, [&](int64_t cell) {
      const int64_t i = cell / padded, j = cell % padded;
      to[i * to_stride + j] = j < count ? from[i * from_stride + j] : 0;
    });
  }

  // Neighbouring threads take neighbouring columns, so they read b together and a once.
  __device__ void multiply(int64_t batch, int64_t rows, int64_t depth, int64_t columns, Strided a,
                           const float* b, float* c) const {
    each(batch * rows * columns, [&](int64_t i) {
      const float* const left = a.data + i / columns % rows * a.row;
      const float* const right = b + i / columns / rows * depth * columns + i % columns;
      float total = 0;
      for (int64_t k = 0; k < depth; ++k) total += left[k * a.column] * right[k * columns];
      c[i] = total;
    });
  }
};

template <class Kernel>
__global__ void __launch_bounds__(kTeamThreads, 1)
    team_kernel(Kernel kernel, int64_t tasks, char* workspace, int64_t bytes) {
  for (int64_t task = blockIdx.x; task < tasks; task += gridDim.x) {
    kernel.run(Team{}, task, Arena(workspace + blockIdx.x * bytes));
    __syncthreads();
  }
}

template <class Kernel>
int run_teams(tfm_context& context, const Kernel& kernel) {
  const int64_t bytes = kernel.scratch_bytes(), tasks = kernel.tasks();
  const int64_t teams = lesser(lesser(tasks, kMostTeams), kMostWorkspace / (bytes + 1) + 1);
  if (!has_workspace(context, teams * bytes)) return TFM_NEEDS_WORKSPACE;
  return launch(context, team_kernel<Kernel>, teams, kTeamThreads, kernel, tasks,
                static_cast<char*>(context.workspace), bytes);
}

}  // namespace
}  // namespace tfm
