// The scheduler behind cuda_runtime.h, and the controls that the tests set and read.
#include <stdlib.h>
#include <ucontext.h>

#include "cuda_runtime.h"

dim3 threadIdx, blockIdx, blockDim, gridDim;

extern "C" {
#pragma GCC visibility push(default)
int emulator_reversed = 0;       // Runs blocks, warps and lanes in the opposite order.
int emulator_fail_launches = 0;  // Makes every launch an error.
int emulator_load_error = 0;     // What loading a kernel gives.
int emulator_launches = 0;
int emulator_launch_device = -1;
int emulator_current_device = 0;
void* emulator_launch_stream = nullptr;
#pragma GCC visibility pop
}

namespace {

constexpr unsigned kWarp = 32, kMostThreads = 1024;
constexpr unsigned kMostBlocks = 3;  // So that small tests make the kernels loop over their tasks.
constexpr int kDevices = 2;
constexpr size_t kStackBytes = 32 << 10;

enum State { kAtBarrier, kAtExchange, kDone };

struct Fiber {
  void* place[5];
  void* stack;
  State state;
  uint64_t offered;
};

Fiber fibers[kMostThreads], scheduler;
uint64_t exchanged[kWarp];
const std::function<void()>* body;

// The compiler's own jump, as libc's costs a system call under AddressSanitizer.
[[gnu::noinline]] void jump_to(Fiber& fiber) { __builtin_longjmp(fiber.place, 1); }

void wait(State state) {
  fibers[threadIdx.x].state = state;
  if (!__builtin_setjmp(fibers[threadIdx.x].place)) jump_to(scheduler);
}

void fiber_main() {
  for (;;) {
    (*body)();
    wait(kDone);
  }
}

void start(Fiber& fiber) {
  static ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = fiber.stack = malloc(kStackBytes);
  context.uc_stack.ss_size = kStackBytes;
  makecontext(&context, fiber_main, 0);
  setcontext(&context);
}

void resume(unsigned thread) {
  threadIdx.x = thread;
  if (__builtin_setjmp(scheduler.place)) return;
  Fiber& fiber = fibers[threadIdx.x];
  fiber.stack ? jump_to(fiber) : start(fiber);
}

unsigned in_order(unsigned index, unsigned count) {
  return emulator_reversed ? count - 1 - index : index;
}

// Runs a warp to its next barrier or its end. False if its lanes part ways.
bool run_warp(Fiber* lanes) {
  do {
    for (unsigned lane = 0; lane < kWarp; ++lane) resume(lanes - fibers + in_order(lane, kWarp));
    for (unsigned lane = 0; lane < kWarp; ++lane) {
      if (lanes[lane].state != lanes[0].state) return false;
      exchanged[lane] = lanes[lane].offered;
    }
  } while (lanes[0].state == kAtExchange);
  return true;
}

bool run_block() {
  const unsigned warps = blockDim.x / kWarp;
  do {
    for (unsigned warp = 0; warp < warps; ++warp) {
      if (!run_warp(fibers + in_order(warp, warps) * kWarp)) return false;
    }
    for (unsigned warp = 0; warp < warps; ++warp) {
      if (fibers[warp * kWarp].state != fibers[0].state) return false;
    }
  } while (fibers[0].state == kAtBarrier);
  return true;
}

cudaError_t check_device(int device) {
  return 0 <= device && device < kDevices ? cudaSuccess : cudaErrorInvalidDevice;
}

}  // namespace

void __syncthreads() { wait(kAtBarrier); }

const uint64_t* emulator::exchange(uint64_t offered) {
  fibers[threadIdx.x].offered = offered;
  wait(kAtExchange);
  return exchanged;
}

cudaError_t emulator::load_kernel() { return cudaError_t(emulator_load_error); }

cudaError_t emulator::run_grid(const cudaLaunchConfig_t& config,
                               const std::function<void()>& kernel) {
  gridDim = config.gridDim, blockDim = config.blockDim, body = &kernel;
  if (emulator_fail_launches || gridDim.x == 0 || gridDim.x > kMostBlocks || blockDim.x == 0 ||
      blockDim.x > kMostThreads || blockDim.x % kWarp) {
    return cudaErrorInvalidConfiguration;
  }
  ++emulator_launches;
  emulator_launch_device = emulator_current_device;
  emulator_launch_stream = config.stream;
  for (unsigned block = 0; block < gridDim.x; ++block) {
    blockIdx.x = in_order(block, gridDim.x);
    if (run_block()) continue;
    for (Fiber& fiber : fibers) fiber.stack = nullptr;  // They are stuck mid-kernel.
    return cudaErrorDiverged;
  }
  return cudaSuccess;
}

cudaError_t cudaGetDevice(int* device) {
  *device = emulator_current_device;
  return cudaSuccess;
}

cudaError_t cudaSetDevice(int device) {
  if (check_device(device) == cudaSuccess) emulator_current_device = device;
  return check_device(device);
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int device) {
  strcpy(properties->name, "emulated GPU");
  return check_device(device);
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr, int device) {
  *value = kMostBlocks;
  return check_device(device);
}

const char* cudaGetErrorString(cudaError_t error) {
  if (error == cudaErrorInvalidConfiguration) return "invalid configuration";
  if (error == cudaErrorInvalidDevice) return "invalid device";
  return error == cudaErrorDiverged ? "threads diverged at a barrier or a shuffle" : "other error";
}
