/* Resamples to the model's rate, then applies its band-pass and any running normalisation, a sample at a time.
   The reference implementation is `condition` in tinyml_smolk/signal/conditioning.py. */
#ifndef SM_CONDITIONING_H
#define SM_CONDITIONING_H

#include <stdbool.h>
#include <stdint.h>

#include "float_math.h"
#include "running_level.h"

typedef struct {
  float value;    /* the model's input, before any z-score */
  float filtered; /* the same before running normalisation, in the sensor's units */
  float slope;    /* the change since the last sample, unfiltered */
} sm_conditioned;

typedef struct {
  float changes[2 * SM_PHASE_TAPS]; /* from sample to sample; each is stored twice, so that they always lie in a row */
  float newest;
  uint32_t oldest;
  /* The tap that the newest sample meets in the next output; that output is ready once this is under SM_UP. */
  int32_t phase;
  float delays[SM_SECTIONS + 1][2];
  float previous;
  bool started;
#if SM_LIMITS_JOLTS
  sm_running_level slopes;
#endif
#if SM_RUNNING
  sm_running_level levels;
#endif
} sm_conditioning;

/* Starts the filters as if the signal had always been zero. */
void sm_conditioning_start(sm_conditioning *state);

/* Puts a sample in. After each, take out all that are ready. They lag by half the resampling filter. */
SM_INLINE void sm_conditioning_put(sm_conditioning *state, float level) {
  float *slot = state->changes + state->oldest;
  slot[0] = slot[SM_PHASE_TAPS] = level - state->newest;
  state->newest = level;
  state->oldest = (state->oldest + 1) % SM_PHASE_TAPS;
  state->phase -= SM_UP;
}

bool sm_conditioning_take(sm_conditioning *state, sm_conditioned *sample);

/* Tells whether there is a sample to take, at less cost than trying. */
SM_INLINE bool sm_conditioning_is_ready(const sm_conditioning *state) {
  return state->phase < SM_UP;
}

#endif
