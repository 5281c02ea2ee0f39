// Threads and scratch memory, shared by every instruction set.
#pragma once

#include <stddef.h>
#include <stdint.h>

namespace tfm {

// Calls task(closure, i) for each i below `count`, in any order, on up to `threads` threads.
void run_tasks(int threads, int64_t count, void (*task)(const void*, int64_t), const void* closure);

// Each output element belongs to one task, so results do not depend on the number of threads.
template <class Task>
static void parallel_for(int threads, int64_t count, const Task& task) {
  run_tasks(
      threads, count,
      [](const void* closure, int64_t i) { (*static_cast<const Task*>(closure))(i); }, &task);
}

// Calls run(begin, end) for stretches that cover `count` units. The stretches shorten as they go,
// so that the threads finish together.
template <class Run>
static void for_each_stretch(int threads, int64_t count, const Run& run) {
  const int64_t most = threads > 1 ? 6 * threads : 1, tasks = count < most ? count : most;
  const auto start = [&](int64_t task) {
    const int64_t left = tasks - task;
    return count - left - (count - tasks) * left / tasks * left / tasks;
  };
  parallel_for(threads, tasks, [&](int64_t task) { run(start(task), start(task + 1)); });
}

// The share of `threads` worth waking for this many multiply-adds.
int threads_for(int threads, double work);

// Asks for huge pages under a large new array: faulting in small ones can outlast the kernel.
void prefer_huge_pages(void* data, size_t bytes);

constexpr int kMostScratches = 10;  // default_run.h holds nine.

// A cache-aligned buffer, null if memory ran out. A thread holds only so many at a time, and keeps
// them for its next call unless they are very large.
class Scratch {
 public:
  explicit Scratch(size_t bytes);
  ~Scratch();
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;
  void* const data;
};

// Collects the failure of any task.
class SharedStatus {
 public:
  void report(int status);
  int get() const;

 private:
  int status_ = 0;
};

// Calls run(threads, part), which returns a status. Threads go to the parts where those are small
// or many, else to the work within each.
template <class Run>
static int for_each_part(int threads, int64_t parts, bool are_small, const Run& run) {
  const bool across = are_small || parts >= 4 * threads;
  SharedStatus status;
  parallel_for(across ? threads : 1, parts,
               [&](int64_t part) { status.report(run(across ? 1 : threads, part)); });
  return status.get();
}

}  // namespace tfm
