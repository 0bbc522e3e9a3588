/* Runs the model's streaming form, which computes each sample once. It exists if SM_STEPS is 1.

   Give it SM_STEP_SAMPLES prepared samples at a time. The probabilities come out in order, from the stream's first
   sample on: once n samples have gone in, n - SM_STEP_LAG have come out. The first few steps therefore give none. */
#ifndef SM_STEP_H
#define SM_STEP_H

#include <stdbool.h>
#include <stdint.h>

#include "decision.h"
#include "model.h"

#if SM_STEPS

#define SM_STEP_LAG (SM_STEP_MODEL_LAG + SM_SMOOTHING / 2)
/* Smoothing holds its first results back until it has seen a whole span, and then gives them all at once. */
#define SM_STEP_MOST_RESULTS (SM_STEP_SAMPLES + SM_SMOOTHING / 2)

/* All that lasts from one step to the next. The engine keeps nothing, so several streams can share it in turn. */
typedef struct {
  sm_step_history history;
  uint32_t steps; /* stops counting once the stream's start has left the receptive field */
  uint32_t early; /* outputs still to come that stand for times before the first sample */
  sm_running_smoother smoother;
} sm_step_state;

void sm_step_reset(sm_step_state *state);

/* Reads SM_STEP_SAMPLES samples of each channel, one channel after another, and writes the next `*count` smoothed
   probabilities, at most SM_STEP_MOST_RESULTS. Returns NULL, or what went wrong. */
const char *sm_step(sm_model *model, sm_step_state *state, const float *samples, float *probabilities, uint32_t *count);

#endif

#if SM_HAS_STEP

/* These clear the history and run one step, for a caller that fills the first input and reads the output itself. */
void sm_step_forget(sm_step_history *history);
const char *sm_step_invoke(sm_engine *engine, sm_step_history *history, uint32_t schedule_row);

#endif
#endif
