#include "../../config.h"
#if !SM_ENGINE_TFLM

#include "model.h"

/* All memory is planned at export, so nothing here can fail. */
const char *sm_engine_start(void) { return 0; }

const char *sm_engine_invoke(void) {
  sm_native_run();
  return 0;
}

sm_tensor sm_engine_input(uint32_t index) { return sm_native_inputs[index]; }

sm_tensor sm_engine_output(void) { return sm_native_outputs[0]; }

const void *sm_engine_history(uint32_t index) { return sm_native_outputs[1 + index].data; }

uint32_t sm_engine_arena_bytes(void) { return sm_native_arena_bytes; }

#endif
