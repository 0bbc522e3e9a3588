/* Runs inference on the sliding window of tinyml_smolk/signal/sliding.py. */
#include "preparation.h"
#include "results.h"

#if SM_PER_SAMPLE && !SM_STEPS

void sm_inference_reset(sm_state *state) {
  __builtin_memset(&state->inference, 0, sizeof state->inference);
}

void sm_inference_start(sm_state *state) {
  sm_inference *own = &state->inference;
  own->start = own->filled = own->labelled = 0;
  own->due = false;
}

/* Drops the oldest samples, which leaves exactly a window. */
static void slide(sm_state *state) {
  const uint32_t distance = state->inference.filled - SM_WINDOW;
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++) {
    __builtin_memmove(state->window[channel], state->window[channel] + distance, SM_WINDOW * sizeof(sm_kept));
  }
  state->inference.start += distance;
  state->inference.filled = SM_WINDOW;
}

void sm_inference_put(sm_state *state, const float *channels) {
  sm_inference *own = &state->inference;
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++) {
    state->window[channel][own->filled] = sm_keep(channels[channel]);
  }
  if (++own->filled == SM_WINDOW + SM_HOP) {
    slide(state);
  }
  if (own->filled == SM_WINDOW) {
    own->due = true;
  }
}

/* Gives the results that are owed, up to `stop`. Between its layers samples may arrive, and another run begin. */
static void run_window(sm_state *state, uint32_t stop) {
  sm_inference *own = &state->inference;
  const uint32_t run = state->run.start;
  const uint32_t start = own->start;
  const uint32_t first_owed = own->labelled > start ? own->labelled - start : 0;
  own->labelled = start + stop;
  own->due = false;

  sm_prepare_kept(&state->model, (const sm_kept *)state->window);
  if (!sm_run_model(state)) {
    return;
  }

  sm_reader reader;
  sm_start_reading(state, &reader);
  for (uint32_t first = first_owed, count; first < stop; first += count) {
    float values[SM_RESULT_BATCH * SM_VALUES];
    int16_t labels[SM_RESULT_BATCH];
    for (count = 0; count < SM_RESULT_BATCH && first + count < stop; count++) {
      labels[count] = (int16_t)sm_read_result(&reader, first + count, values + count * SM_VALUES);
    }
    sm_give_results(state, run, start + SM_WINDOW, start + first, count, values, labels);
  }
}

/* In a live stream the last seconds stay unlabelled: another window would hold the next run up. */
void sm_inference_finish(sm_state *state, bool may_run_window) {
  if (!may_run_window || state->inference.filled < SM_WINDOW) {
    return;
  }
  slide(state);
  run_window(state, SM_WINDOW);
}

/* Takes the newest window, so a model that is slower than the hop skips some and never falls behind. */
bool sm_inference_work(sm_state *state) {
  if (!state->inference.due || state->inference.busy) {
    return false;
  }
  state->inference.busy = true;
  run_window(state, SM_WINDOW - SM_MARGIN);
  state->inference.busy = false;
  return true;
}

#endif
