#include "model.h"

#include "../model/signal_constants.h"
#include "../model/step_constants.h"

static const char *fault;
static void (*layer_listener)(uint32_t layer);

#if SM_STEPS

static bool tensors_match_signal(void) {
  return sm_engine_input(0).count == SM_CHANNELS * SM_STEP_SAMPLES && sm_engine_output().count == SM_STEP_SAMPLES;
}

#else

static bool tensors_match_signal(void) {
  return sm_engine_input(0).count == SM_CHANNELS * SM_WINDOW && sm_engine_output().count == SM_OUTPUTS &&
         sm_engine_output().dtype != SM_FLOAT16 && (!SM_SPECTRUM || sm_engine_input(1).count == SM_WINDOW / 2 + 1);
}

sm_tensor sm_model_input(uint32_t index) { return sm_engine_input(index); }

sm_tensor sm_model_output(void) { return sm_engine_output(); }

const char *sm_model_invoke(void (*after_layer)(uint32_t layer)) { return sm_model_invoke_engine(after_layer); }

#endif

void sm_model_start(void) {
  fault = sm_engine_start();
  if (!fault && !tensors_match_signal()) fault = "The model's tensors do not match its signal record.";
}

const char *sm_model_fault(void) { return fault; }

const char *sm_model_invoke_engine(void (*after_layer)(uint32_t layer)) {
  layer_listener = after_layer;
  return sm_engine_invoke();
}

void sm_layer_finished(uint32_t layer) {
  if (layer_listener) layer_listener(layer);
}
