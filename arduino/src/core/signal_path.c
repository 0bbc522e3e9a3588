/* Turns a stream of sensor samples into runs of prepared ones. `smolk predict` is its reference implementation. */
#include "intake.h"
#include "results.h"

/* Beyond this, squares would overflow. */
#define LARGEST_SAMPLE 1e15f

const sm_sensor sm_max30102 = {0, -1, SM_MAX30102_NO_FINGER,
                               SM_FULL_SCALE - 1}; /* more blood lets less light through */

static void start_run(sm_state *state) {
  state->run.start = state->input.next;
  sm_start_filters(state);
  sm_beats_start(&state->beats, state->run.start);
  sm_inference_start(state);
  sm_set_newest(state, SM_WAITING, 0);
}

static void end_run(sm_state *state, bool may_run_window) {
  if (!state->fault) {
    sm_inference_finish(state, may_run_window);
  }
}

static void pass_on_prepared(sm_state *state) {
  const sm_listener *listener = &state->listener;
  float channels[SM_CHANNELS];
  sm_beats_put(&state->beats, sm_take_prepared(state, channels));
  if (listener->prepared) {
    const int32_t label = state->input.absent ? SM_NO_SIGNAL : state->newest.label;
    listener->prepared(listener->context, state->run.start, state->run.prepared, channels, label);
  }
  state->run.prepared++;
  if (!state->fault) {
    sm_inference_put(state, channels);
  }
}

static void report_no_signal(sm_state *state, uint32_t count) {
  if (state->newest.label != SM_NO_SIGNAL) {
    sm_set_newest(state, SM_NO_SIGNAL, 0);
  }
  if (state->listener.no_signal) {
    state->listener.no_signal(state->listener.context, count);
  }
}

/* Takes a sample, and returns whether it belongs to a run. A short dropout is bridged with the last value. After a
   long one the filter starts afresh, because the step when a finger returns would ring through it. */
static bool follow_sensor(sm_state *state, const float *sample) {
  const sm_sample_kind kind = sm_hold(state, sample);
  if (kind == SM_USABLE) {
    state->input.absent = 0;
    if (state->input.has_signal) {
      return true;
    }
    state->input.has_signal = true;
    sm_settling_start(&state->settling);
    start_run(state);
  } else if (state->input.has_signal && (kind == SM_STUCK || ++state->input.absent >= SM_FLAT_SAMPLES)) {
    state->input.has_signal = false;
    end_run(state, false);
  }
  return state->input.has_signal;
}

void sm_feed(sm_state *state, const float *samples, uint32_t count) {
  for (; count; count--, samples += SM_CHANNELS, state->input.next++) {
    if (!follow_sensor(state, samples)) {
      report_no_signal(state, 1);
      continue;
    }
    if (sm_settling_restarts(&state->settling, state->input.held[0])) {
      end_run(state, false);
      start_run(state);
    }
    sm_filter_held(state);
    while (sm_has_prepared(state)) {
      pass_on_prepared(state);
    }
  }
}

void sm_skip(sm_state *state, uint32_t count) {
  float lost[SM_CHANNELS];
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++) {
    lost[channel] = __builtin_nanf("");
  }
  for (; count && state->input.has_signal; count--) {
    sm_feed(state, lost, 1);
  }
  if (!count) {
    return;
  }
  state->input.repeats = 0;
  state->input.next += count;
  report_no_signal(state, count);
}

bool sm_work(sm_state *state) {
  return sm_inference_work(state);
}

/* With a short hop, one sample may complete several windows once it is resampled. */
static void work_off(sm_state *state) {
  while (sm_work(state)) {
  }
}

static bool take_news(sm_state *state) {
  const bool has_news = state->has_news;
  state->has_news = false;
  return has_news;
}

/* Where windows are run, samples go in one by one, so that the results do not depend on how many come at a time. */
bool sm_push(sm_state *state, const float *samples, uint32_t count) {
  if (SM_STEPS) {
    sm_feed(state, samples, count);
  }
  for (; !SM_STEPS && count; count--, samples += SM_CHANNELS) {
    sm_feed(state, samples, 1);
    work_off(state);
  }
  return take_news(state);
}

/* The resampler lags, so the last sample is held until the run is out of it. */
bool sm_finish(sm_state *state) {
  work_off(state);
  if (state->input.has_signal) {
    const uint32_t taken = state->input.next - state->input.absent - state->run.start;
    const uint32_t length = taken / SM_DOWN * SM_UP + (taken % SM_DOWN * SM_UP + SM_DOWN - 1) / SM_DOWN;
    while (state->run.prepared < length) {
      while (!sm_has_prepared(state)) {
        sm_filter_held(state);
      }
      pass_on_prepared(state);
      work_off(state);
    }
    end_run(state, true);
    state->input.has_signal = false;
  }
  return take_news(state);
}

void sm_restart(sm_state *state) {
  __builtin_memset(&state->input, 0, sizeof state->input);
  state->run.start = 0;
  sm_inference_reset(state);
  sm_set_newest(state, SM_WAITING, 0);
  state->has_news = false;
}

const char *sm_start(sm_state *state, const sm_sensor *sensor, const sm_listener *listener) {
  state->sensor = sensor ? *sensor : (sm_sensor){0, 1, -LARGEST_SAMPLE, LARGEST_SAMPLE};
  state->listener = listener ? *listener : (sm_listener){0, 0, 0, 0, 0, 0};
  sm_restart(state);
  return state->fault = sm_model_start(&state->model);
}
