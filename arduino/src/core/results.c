#include "results.h"

bool sm_run_model(sm_state *state) {
  const sm_listener *listener = &state->listener;
  if (!state->fault) {
    state->fault = sm_model_invoke(&state->model, listener->after_layer, listener->context);
  }
  return !state->fault;
}

void sm_start_reading(sm_state *state, sm_reader *reader) {
  const sm_tensor output = sm_model_output(&state->model);
  sm_smoother_start(&reader->smoother, &output);
  reader->smoothed_from = 0;
}

bool sm_class_applies(const float *values, uint32_t index) {
  return SM_MANY_LABELS && index < SM_VALUES && values[index] > sm_probability(sm_thresholds[index]);
}

static int32_t likeliest_that_applies(const float *values) {
  int32_t label = SM_NO_LABEL;
  for (uint32_t index = 0; index < SM_VALUES; index++) {
    if (sm_class_applies(values, index) && (label < 0 || values[index] > values[label])) {
      label = (int32_t)index;
    }
  }
  return label;
}

/* An output with fewer positions than the window has samples is held over the samples that each stands for. */
int32_t sm_read_result(sm_reader *reader, uint32_t index, float *values) {
  sm_smoother *smoother = &reader->smoother;
  const uint32_t position =
      SM_OUTPUT_LENGTH == SM_RESULTS ? index : (uint32_t)((uint64_t)index * SM_OUTPUT_LENGTH / SM_RESULTS);
  if (!SM_SMOOTHING) {
    sm_read_values(&smoother->output, position, values);
    return SM_MANY_LABELS ? likeliest_that_applies(values) : sm_label_at(&smoother->output, position);
  }
  while (position >= smoother->position) {
    reader->smoothed_from = smoother->position;
    sm_smoother_next(smoother, reader->smoothed);
  }
  return sm_result_of(reader->smoothed[position - reader->smoothed_from], values);
}

void sm_set_newest(sm_state *state, int32_t label, const float *values) {
  state->newest.label = label;
  for (uint32_t index = 0; index < SM_VALUES; index++) {
    state->newest.values[index] = values ? values[index] : 0;
  }
  if (!values) {
    state->newest.heart_rate_bpm = 0;
  }
  state->has_news = true;
}

static void give_heart_rates(sm_state *state) {
  const sm_listener *listener = &state->listener;
  for (sm_heart_rate rate; sm_beats_take_rate(&state->beats, &rate);) {
    if (state->input.has_signal) {
      state->newest.heart_rate_bpm = rate.bpm;
    }
    if (listener->heart_rate) {
      listener->heart_rate(listener->context, rate.second * (uint32_t)SM_SENSOR_HZ, rate.bpm);
    }
  }
}

void sm_give_results(sm_state *state, uint32_t run, uint32_t seen, uint32_t first, uint32_t count, const float *values,
                     int16_t *labels) {
  /* Once another run has begun, this one's beats are gone. So is the guard's memory, without which nothing is clean. */
  const bool is_current = run == state->run.start;
  if (SM_GUARDS && !is_current) {
    return;
  }
  for (uint32_t index = 0; SM_MARKS_ARTIFACTS && is_current && index < count; index++) {
    if (labels[index] == SM_CLEAN && !sm_pulse_guard_allows(&state->guard, first + index)) {
      labels[index] = SM_ARTIFACT;
    }
    sm_beats_put_label(&state->beats, first + index, labels[index] == SM_CLEAN);
  }
  if (is_current && state->input.has_signal) {
    sm_set_newest(state, labels[count - 1], values + (count - 1) * SM_VALUES);
  }
  const sm_results results = {run, seen, first, SM_PER_SAMPLE ? 1 : SM_WINDOW, count, values, labels};
  if (state->listener.results) {
    state->listener.results(state->listener.context, &results);
  }
  if (is_current) {
    give_heart_rates(state);
  }
}

const sm_reading *sm_newest(const sm_state *state) {
  return &state->newest;
}

const char *sm_fault(const sm_state *state) {
  return state->fault;
}

const char *sm_label_name(int32_t label) {
  switch (label) {
    case SM_UNREADABLE:
      return "unreadable";
    case SM_NO_SIGNAL:
      return "no signal";
    case SM_WAITING:
      return "waiting";
    default:
      return label >= 0 && label < SM_LABELS ? sm_label_names[label] : "none";
  }
}

const char *sm_value_name(uint32_t index) {
  return index < SM_VALUES ? sm_value_names[index] : "";
}
