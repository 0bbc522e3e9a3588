/* A heart rate for each second, from a window that slides by that much and a tracker that follows the network.
   `_tracking` in tinyml_smolk/inference/schedules.py is the reference implementation. */
#include "results.h"

#if SM_TRACKS_RATE

#define SECOND SM_MOTION_SECOND
#define SENSOR_HZ ((uint32_t)SM_SENSOR_HZ)

void sm_inference_reset(sm_state *state) {
  __builtin_memset(&state->inference, 0, sizeof state->inference);
  sm_rate_tracker_start(&state->inference.tracker);
}

/* Rates fall on whole seconds of the stream, so the first span starts at the first of those. Zeros stand before the
   run, since the first window is longer than its span. */
void sm_inference_start(sm_state *state) {
  sm_inference *own = &state->inference;
  const uint32_t to_whole_second = (SENSOR_HZ - state->run.start % SENSOR_HZ) % SENSOR_HZ;
  const uint32_t skipped = (to_whole_second * SECOND + SENSOR_HZ - 1) / SENSOR_HZ;
  __builtin_memset(state->window, 0, sizeof state->window);
  own->filled = SM_WINDOW - SM_MOTION_SPAN - skipped;
  own->end = state->run.start + to_whole_second + SM_MOTION_SPAN / SECOND * SENSOR_HZ;
  own->due = false;
  sm_rate_tracker_start(&own->tracker);
}

static void slide(float *window) {
  for (const float *end = window + SM_WINDOW - SECOND; window < end; window += 4) {
    window[0] = window[SECOND];
    window[1] = window[SECOND + 1];
    window[2] = window[SECOND + 2];
    window[3] = window[SECOND + 3];
  }
}

/* The spectra go into the model's input at once. A second that ends while the model is busy is skipped. */
void sm_inference_put(sm_state *state, const float *channels) {
  sm_inference *own = &state->inference;
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++) {
    state->window[channel][own->filled] = channels[channel];
  }
  if (++own->filled < SM_WINDOW) {
    return;
  }
  if (!own->busy) {
    sm_prepare_kept(&state->model, (const sm_kept *)state->window);
    own->due_seen = state->run.prepared;
    own->due_end = own->end;
    own->due = true;
  }
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++) {
    slide(state->window[channel]);
  }
  own->filled -= SECOND;
  own->end += SENSOR_HZ;
}

void sm_inference_finish(sm_state *state, bool may_run_window) {
  (void)state;
  (void)may_run_window;
}

int32_t sm_track_rate(sm_state *state, float *bpm) {
  const sm_tensor evidence = sm_model_output(&state->model);
  *bpm = sm_rate_tracker_next(&state->inference.tracker, &evidence, state->model.spectra.rhythms);
  return *bpm > 0 ? SM_NO_LABEL : SM_UNREADABLE;
}

static void give_rate(sm_state *state) {
  const sm_inference *own = &state->inference;
  const sm_listener *listener = &state->listener;
  float bpm;
  const int16_t label = (int16_t)sm_track_rate(state, &bpm);
  if (state->input.has_signal) {
    sm_set_newest(state, label, &bpm);
    state->newest.heart_rate_bpm = bpm;
  }
  const uint32_t first = own->due_seen - SM_MOTION_SPAN;
  const sm_results results = {state->run.start, own->due_seen, first, SM_MOTION_SPAN, 1, &bpm, &label};
  if (listener->results) {
    listener->results(listener->context, &results);
  }
  if (listener->heart_rate) {
    listener->heart_rate(listener->context, own->due_end, bpm);
  }
}

/* If another run begins while the model is at work, that clears `due`, and the result is dropped. */
bool sm_inference_work(sm_state *state) {
  sm_inference *own = &state->inference;
  if (!own->due || own->busy) {
    return false;
  }
  own->busy = true;
  if (sm_run_model(state) && own->due) {
    give_rate(state);
  }
  own->due = own->busy = false;
  return true;
}

#endif
