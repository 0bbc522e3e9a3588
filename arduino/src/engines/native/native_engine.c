#include "../../config.h"
#if !SM_ENGINE_TFLM

#include "model.h"

static inline sm_tensor placed(const sm_engine *engine, const sm_native_tensor *planned) {
  sm_tensor tensor = planned->tensor;
  tensor.data = engine->memory + planned->offset;
  return tensor;
}

/* All memory is planned at export, so nothing here can fail. */
const char *sm_engine_start(sm_engine *engine) {
  (void)engine;
  return 0;
}

const char *sm_engine_invoke(sm_engine *engine) {
  sm_native_run(engine);
  return 0;
}

sm_tensor sm_engine_input(const sm_engine *engine, uint32_t index) {
  return placed(engine, &sm_native_inputs[index]);
}

sm_tensor sm_engine_output(const sm_engine *engine) {
  return placed(engine, &sm_native_outputs[0]);
}

const void *sm_engine_history(const sm_engine *engine, uint32_t index) {
  return engine->memory + sm_native_outputs[1 + index].offset;
}

uint32_t sm_engine_arena_bytes(const sm_engine *engine) {
  (void)engine;
  return sm_native_arena_bytes;
}

#endif
