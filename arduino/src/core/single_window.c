/* Runs one window on its own, outside any stream. */
#include "heartbeat_gate.h"
#include "intake.h"
#include "results.h"

/* Filters the samples into the window. Missing ones are bridged as in a stream, and the last is held until the
   window is full. Returns false if the signal is gone for as long as would end a run. */
static bool filter_window(sm_state *state, const float *samples) {
  uint32_t skipped = 0;
  for (; sm_hold(state, samples + skipped * SM_CHANNELS) != SM_USABLE; skipped++) {
    if (skipped + 1 == SM_WINDOW_SAMPLES) {
      return false;
    }
  }
  sm_start_filters(state);
  state->input.repeats = 0;
  for (uint32_t index = 0, filled = 0; filled < SM_WINDOW; index++) {
    if (index < SM_WINDOW_SAMPLES) {
      const sm_sample_kind kind = sm_hold(state, samples + index * SM_CHANNELS);
      state->input.absent = kind == SM_USABLE ? 0 : state->input.absent + 1;
      if (kind == SM_STUCK || state->input.absent >= SM_FLAT_SAMPLES) {
        return false;
      }
    }
    sm_filter_held(state);
    for (float channels[SM_CHANNELS]; filled < SM_WINDOW && sm_has_prepared(state); filled++) {
      sm_take_prepared(state, channels);
      for (uint32_t channel = 0; channel < SM_CHANNELS; channel++) {
        state->window[channel][filled] = sm_keep(channels[channel]);
      }
    }
  }
  return true;
}

static void store(float *values, int16_t *labels, uint32_t position, const sm_reading *reading) {
  if (values) {
    __builtin_memcpy(values + position * SM_VALUES, reading->values, sizeof reading->values);
  }
  if (labels) {
    labels[position] = (int16_t)reading->label;
  }
}

/* Runs the window that is in the model's input. The guard needs the raw samples, which a prepared window lacks. */
static void infer(sm_state *state, bool guarded, float *values, int16_t *labels) {
  if ((state->fault = sm_model_invoke(&state->model, 0, 0))) {
    return;
  }
#if SM_TRACKS_RATE
  (void)guarded;
  state->newest.label = sm_track_rate(state, state->newest.values);
  state->newest.heart_rate_bpm = state->newest.values[0];
  store(values, labels, 0, &state->newest);
#else
  sm_reader reader;
  sm_start_reading(state, &reader);
  for (uint32_t index = 0; index < SM_RESULTS; index++) {
    state->newest.label = sm_read_result(&reader, index, state->newest.values);
    if (guarded && !sm_pulse_guard_allows(&state->guard, index)) {
      state->newest.label = SM_ARTIFACT;
    }
    store(values, labels, index, &state->newest);
  }
#endif
}

const char *sm_run_window(sm_state *state, const float *samples, float *values, int16_t *labels) {
  if (state->fault) {
    return state->fault;
  }
  sm_restart(state);
  const bool has_signal = filter_window(state, samples);
  if (has_signal && sm_is_readable(&state->gate, (const sm_kept *)state->window, 0)) {
    sm_prepare_kept(&state->model, (const sm_kept *)state->window);
    infer(state, SM_GUARDS, values, labels);
  } else {
    sm_set_newest(state, has_signal ? SM_UNREADABLE : SM_NO_SIGNAL, 0);
    for (uint32_t position = 0; position < SM_RESULTS; position++) {
      store(values, labels, position, &state->newest);
    }
  }
  state->input.repeats = 0;
  return state->fault;
}

const char *sm_run_prepared(sm_state *state, const float *window, float *values, int16_t *labels) {
  if (state->fault) {
    return state->fault;
  }
  sm_restart(state);
  sm_prepare_window(&state->model, window, SM_WINDOW);
  infer(state, false, values, labels);
  return state->fault;
}
