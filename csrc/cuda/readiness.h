/* What only the CUDA library exports: how it was built, and whether a GPU can run it. */
#ifndef TORCHTFM_READINESS_H
#define TORCHTFM_READINESS_H

#include "../torchtfm.h"

extern "C" {

/* 13000 for CUDA 13.0. Neither this nor tfm_architectures touches the driver. */
TFM_API int tfm_toolkit_version(void);

/* The compute capabilities that have code, such as "8.0/9.0+PTX". */
TFM_API const char* tfm_architectures(void);

/* Loads a kernel on the GPU with this index, and so meets whatever a first launch would. */
TFM_API int tfm_check_target(int target);
}

#endif
