#include "runtime.h"

#include <pthread.h>
#include <stdlib.h>
#include <sys/mman.h>

#ifdef __SANITIZE_ADDRESS__
// A reused buffer would hide overruns from the sanitizer.
constexpr size_t kKeptBytes = 0;
#else
constexpr size_t kKeptBytes = size_t{32} << 20;
#endif

namespace tfm {
namespace {

struct Queue {
  void (*task)(const void*, int64_t);
  const void* closure;
  int64_t count, next;
};

void* drain(void* pointer) {
  Queue& queue = *static_cast<Queue*>(pointer);
  for (int64_t i; (i = __atomic_fetch_add(&queue.next, 1, __ATOMIC_RELAXED)) < queue.count;) {
    queue.task(queue.closure, i);
  }
  return nullptr;
}

void drain_together(int threads, Queue& queue) {
#ifdef _OPENMP
#pragma omp parallel num_threads(threads)
  drain(&queue);
#else
  // Where we cannot share torch's OpenMP runtime, we must not bring a second one.
  constexpr int kMostHelpers = 255;
  pthread_t helpers[kMostHelpers];
  int started = 0;
  while (started < threads - 1 && started < queue.count - 1 && started < kMostHelpers &&
         pthread_create(&helpers[started], nullptr, drain, &queue) == 0) {
    ++started;
  }
  drain(&queue);
  while (started > 0) pthread_join(helpers[--started], nullptr);
#endif
}

struct Buffer {
  void* data = nullptr;
  size_t bytes = 0;

  ~Buffer() { release(); }

  void release() {
    free(data);
    data = nullptr;
    bytes = 0;
  }

  void* reserve(size_t wanted) {
    if (wanted <= bytes) return data;
    release();
    if (posix_memalign(&data, 64, wanted) != 0) return data = nullptr;
    bytes = wanted;
    prefer_huge_pages(data, bytes);
    return data;
  }
};

thread_local Buffer buffers[kMostScratches];
thread_local int buffers_held = 0;

}  // namespace

void run_tasks(int threads, int64_t count, void (*task)(const void*, int64_t),
               const void* closure) {
  Queue queue{task, closure, count, 0};
  // One thread never enters OpenMP, which is what keeps forked DataLoader workers safe.
  if (threads > 1 && count > 1) {
    drain_together(threads, queue);
  } else {
    drain(&queue);
  }
}

int threads_for(int threads, double work) { return work < 1e5 ? 1 : threads; }

void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kHugePage = 2 << 20;
  const uintptr_t address = reinterpret_cast<uintptr_t>(data);
  const uintptr_t begin = (address + kHugePage - 1) / kHugePage * kHugePage;
  const uintptr_t end = (address + bytes) / kHugePage * kHugePage;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

Scratch::Scratch(size_t bytes) : data(buffers[buffers_held++].reserve(bytes)) {}

Scratch::~Scratch() {
  Buffer& buffer = buffers[--buffers_held];
  if (buffer.bytes > kKeptBytes) buffer.release();
}

void SharedStatus::report(int status) {
  if (status != 0) __atomic_store_n(&status_, status, __ATOMIC_RELAXED);
}

int SharedStatus::get() const { return status_; }

}  // namespace tfm
