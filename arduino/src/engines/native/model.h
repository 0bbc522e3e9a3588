/* What the generated native_model.c defines. */
#ifndef SM_NATIVE_MODEL_H
#define SM_NATIVE_MODEL_H

#include "../engine.h"
#include "attention.h"
#include "kernels.h"
#include "kernels_s16.h"

/* A tensor's place in the arena, and the rest of its description. */
typedef struct {
  uint32_t offset;
  sm_tensor tensor;
} sm_native_tensor;

extern const sm_native_tensor sm_native_inputs[];
extern const sm_native_tensor sm_native_outputs[];
extern const uint32_t sm_native_arena_bytes;

void sm_native_run(const sm_engine *engine);

#endif
