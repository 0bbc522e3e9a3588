/* Takes the caller's samples into the filters, for both a stream and a single window. */
#ifndef SM_INTAKE_H
#define SM_INTAKE_H

#include "../library.h"

typedef enum { SM_USABLE, SM_MISSING, SM_STUCK } sm_sample_kind;

/* Forgets the stream, so that the next sample is number 0. */
void sm_restart(sm_state *state);

/* Classifies a sample as usable, missing or stuck, and holds it in the model's units if it is usable. */
SM_INLINE sm_sample_kind sm_hold(sm_state *state, const float *sample) {
  const sm_sensor *sensor = &state->sensor;
  bool repeated = true;
  bool in_range = true;
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++) {
    /* A stuck pulse is no signal to a heart rate model, however the wearer moves. */
    if (sample[channel] != state->input.previous[channel] && (channel == 0 || !SM_TRACKS_RATE)) {
      repeated = false;
    }
    if (!(sample[channel] >= sensor->lowest && sample[channel] <= sensor->highest)) {
      in_range = false;
    }
    state->input.previous[channel] = sample[channel];
  }
  state->input.repeats = repeated ? state->input.repeats + 1 : 1;
  if (state->input.repeats >= SM_FLAT_SAMPLES) {
    return SM_STUCK;
  }
  if (!in_range) {
    return SM_MISSING;
  }
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++) {
    state->input.held[channel] = (sample[channel] - sensor->zero) * sensor->gain;
  }
  return SM_USABLE;
}

/* Starts the filters at rest on the held sample. */
SM_INLINE void sm_start_filters(sm_state *state) {
  state->run.prepared = 0;
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++) {
    state->run.origin[channel] = state->input.held[channel];
    sm_conditioning_start(&state->conditioning[channel]);
  }
  sm_pulse_guard_start(&state->guard);
  sm_gate_start(&state->gate);
}

SM_INLINE void sm_filter_held(sm_state *state) {
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++) {
    const float level = state->input.held[channel] - state->run.origin[channel];
    sm_conditioning_put(&state->conditioning[channel], level);
    if (channel == 0) {
      sm_pulse_guard_put_raw(&state->guard, level);
    }
  }
  sm_gate_put_raw(&state->gate, state->input.held, state->input.absent);
}

SM_INLINE bool sm_has_prepared(const sm_state *state) {
  return sm_conditioning_is_ready(&state->conditioning[0]);
}

/* Gives the next sample at the model's rate, and returns the slope of its first channel. */
SM_INLINE float sm_take_prepared(sm_state *state, float *channels) {
  sm_conditioned sample;
  for (uint32_t channel = SM_CHANNELS; channel--;) {
    sm_conditioning_take(&state->conditioning[channel], &sample);
    /* A model with neither a filter nor a normalisation of each window depends on the level too. */
    channels[channel] = SM_SECTIONS || SM_NORMALISE ? sample.value : sample.value + state->run.origin[channel];
  }
  sm_pulse_guard_put(&state->guard, sample.filtered);
  return sample.slope;
}

#endif
