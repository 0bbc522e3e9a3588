#include "model.h"

#include "step.h"

#if SM_STEPS
#define ENGINE_OUTPUTS SM_STEP_SAMPLES
#else
#define ENGINE_OUTPUTS SM_OUTPUTS
#endif

#if SM_HAS_STEP

static bool tensors_match_signal(const sm_engine *engine) {
  return sm_engine_input(engine, 0).count == SM_CHANNELS * SM_STEP_SAMPLES &&
         sm_engine_output(engine).count == ENGINE_OUTPUTS;
}

#else

#if SM_TRACKS_RATE
#define INPUT_VALUES (SM_MOTION_ROWS * SM_MOTION_BINS)
#else
#define INPUT_VALUES (SM_CHANNELS * SM_WINDOW)
#endif

static bool tensors_match_signal(const sm_engine *engine) {
  const sm_tensor output = sm_engine_output(engine);
  return sm_engine_input(engine, 0).count == INPUT_VALUES && output.count == ENGINE_OUTPUTS &&
         output.dtype != SM_FLOAT16 && (!SM_SPECTRUM || sm_engine_input(engine, 1).count == SM_WINDOW / 2 + 1);
}

sm_tensor sm_model_input(sm_model *model, uint32_t index) {
  return sm_engine_input(&model->engine, index);
}

sm_tensor sm_model_output(sm_model *model) {
  return sm_engine_output(&model->engine);
}

const char *sm_model_run(sm_model *model) {
  return sm_engine_invoke(&model->engine);
}

#endif

const char *sm_model_start(sm_model *model) {
  model->engine = (sm_engine){.memory = model->memory.bytes};
#if SM_HOP_STEPS
  model->known_samples = 0;
  model->skips_result = false;
  sm_step_forget(&model->history);
#endif
  model->fault = sm_engine_start(&model->engine);
  if (!model->fault && !tensors_match_signal(&model->engine)) {
    model->fault = "The model's tensors do not match its signal record.";
  }
  return model->fault;
}

const char *sm_model_invoke(sm_model *model, void (*after_layer)(void *context, uint32_t layer), void *context) {
  model->engine.after_layer = after_layer;
  model->engine.context = context;
  const char *fault = sm_model_run(model);
  model->engine.after_layer = 0;
  return fault;
}
