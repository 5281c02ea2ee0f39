// Compiled once for each instruction set, as kernels.cpp is.
#include "../teams/catalogue.h"
#include "calm.h"
#include "em_sweep.h"
#include "kernels.h"
#include "network.h"

int tfm::TFM_TEAMS_OF(TFM_TARGET)(int threads, const char* name, const void* arguments,
                                  int64_t bytes) {
  return with_kernel<TrainingSteps, AreCalm, SolveBanded, SmoothPath, EmSweep>(
      name, arguments, bytes, [=](const auto& kernel) { return run_teams(threads, kernel); });
}
