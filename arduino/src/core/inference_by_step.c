/* Runs inference with the streaming form, which computes each sample once. */
#include "results.h"

#if SM_STEPS

void sm_inference_reset(sm_state *state) {
  sm_inference_start(state);
}

void sm_inference_start(sm_state *state) {
  sm_inference *own = &state->inference;
  sm_step_reset(&own->steps);
  own->seen = own->filled = own->waiting = own->given = 0;
}

static void take_step(sm_state *state, uint32_t held_back) {
  sm_inference *own = &state->inference;
  uint32_t count;
  state->fault = sm_step(&state->model, &own->steps, (const float *)own->samples, own->outputs + own->waiting, &count);
  own->filled = 0;
  own->waiting += count;
  uint32_t ready = own->waiting > held_back ? own->waiting - held_back : 0;
  if (ready > own->seen - own->given) {
    ready = own->seen - own->given;
  }
  for (uint32_t first = 0; first < ready; first += count) {
    count = ready - first < SM_RESULT_BATCH ? ready - first : SM_RESULT_BATCH;
    float *values = own->outputs + first;
    int16_t labels[SM_RESULT_BATCH];
    for (uint32_t index = 0; index < count; index++) {
      labels[index] = (int16_t)sm_result_of(values[index], values + index);
    }
    sm_give_results(state, state->run.start, own->seen, own->given + first, count, values, labels);
  }
  own->given += ready;
  own->waiting -= ready;
  for (uint32_t index = 0; index < own->waiting; index++) {
    own->outputs[index] = own->outputs[ready + index];
  }
}

static void append(sm_inference *own, const float *channels) {
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++) {
    own->samples[channel][own->filled] = channels[channel];
  }
  own->filled++;
}

void sm_inference_put(sm_state *state, const float *channels) {
  append(&state->inference, channels);
  state->inference.seen++;
  if (state->inference.filled == SM_STEP_SAMPLES) {
    take_step(state, SM_HELD_BACK);
  }
}

/* Zeros push the last outputs through. A run that ended before its first output is too short to label. */
void sm_inference_finish(sm_state *state, bool may_run_window) {
  (void)may_run_window;
  static const float zeros[SM_CHANNELS] = {0};
  sm_inference *own = &state->inference;
  while (own->given && own->given < own->seen && !state->fault) {
    while (own->filled < SM_STEP_SAMPLES) {
      append(own, zeros);
    }
    take_step(state, 0);
  }
}

bool sm_inference_work(sm_state *state) {
  (void)state;
  return false;
}

#endif
