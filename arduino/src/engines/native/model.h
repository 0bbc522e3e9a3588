/* What the generated native_model.c defines. */
#ifndef SM_NATIVE_MODEL_H
#define SM_NATIVE_MODEL_H

#include "../engine.h"
#include "kernels.h"

extern const sm_tensor sm_native_inputs[];
extern const sm_tensor sm_native_outputs[];
extern const uint32_t sm_native_arena_bytes;

void sm_native_run(void);

#endif
