/* Holds an engine with its memory, and checks it against the signal record. */
#ifndef SM_MODEL_H
#define SM_MODEL_H

#include <stdbool.h>
#include <stdint.h>

#include "../config.h"
#include "../engines/engine.h"
#include "../model/signal_constants.h"
#include "../model/step_constants.h"
#include "motion_spectra.h"

#if SM_ENGINE_TFLM
#include "../model/tflm_model.h"
#define SM_ENGINE_BYTES (SM_TFLM_ARENA_BYTES + SM_TFLM_OBJECT_BYTES)
#else
#define SM_ENGINE_BYTES SM_NATIVE_ARENA_BYTES
#endif

/* With a streaming form, the engine runs one step of it: of a result for each sample, or of one for each hop. */
#define SM_HAS_STEP (SM_STEPS || SM_HOP_STEPS)

#if SM_HAS_STEP
/* What the layers remember of earlier steps. */
typedef struct {
  uint32_t words[SM_STEP_HISTORY_BYTES / 4 + 1];
} sm_step_history;
#endif

typedef struct {
  sm_engine engine;
  const char *fault; /* NULL, or why the model cannot run */
#if SM_HAS_STEP
  /* A whole window's tensors, since the engine's own hold one step. */
  uint32_t inputs[(SM_CHANNELS * SM_WINDOW * SM_STEP_INPUT_BYTES + 3) / 4];
  sm_step_history history;
#endif
#if SM_STEPS
  uint32_t outputs[(SM_OUTPUTS * SM_STEP_OUTPUT_BYTES + 3) / 4];
  uint32_t stream_steps;
#elif SM_HOP_STEPS
  /* These apply to the next run only. */
  uint32_t known_samples; /* so many at the window's start are in the history already, and are not read */
  bool skips_result;
#endif
#if SM_TRACKS_RATE
  sm_motion_spectra spectra;
#endif
  union {
    uint64_t alignment;
    uint8_t bytes[SM_ENGINE_BYTES + 1];
  } memory;
} sm_model;

/* Starts the engine, and returns NULL or what went wrong. */
const char *sm_model_start(sm_model *model);

/* These return a whole window's tensors. */
sm_tensor sm_model_input(sm_model *model, uint32_t index);
sm_tensor sm_model_output(sm_model *model);

/* Runs a whole window, and returns NULL or what went wrong. `after_layer` may be NULL. */
const char *sm_model_invoke(sm_model *model, void (*after_layer)(void *context, uint32_t layer), void *context);

/* Runs a streaming form on the whole steps that the window holds as the next part of one long stream, and
   leaves their outputs, which lag by SM_STEP_MODEL_LAG, at the start of the output. With SM_HOP_STEPS it
   takes the window to be one hop on from the last, and gives its result. */
const char *sm_model_continue(sm_model *model, bool afresh);

/* Does the part of sm_model_invoke that differs with a streaming form. */
const char *sm_model_run(sm_model *model);

#endif
