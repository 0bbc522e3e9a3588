/* Gives one result for each window. Windows lie side by side, as from `cut` in tinyml_smolk/recordings/stretches.py. */
#include "heartbeat_gate.h"
#include "results.h"

#if !SM_PER_SAMPLE

void sm_inference_reset(sm_state *state) {
  __builtin_memset(&state->inference, 0, sizeof state->inference);
}

void sm_inference_start(sm_state *state) {
  state->inference.start = state->inference.filled = 0;
}

/* Moves the window into the model's input at once, so that the next can fill while this one waits or runs. */
static void hand_over(sm_state *state, uint32_t start) {
  sm_inference *own = &state->inference;
  sm_prepare_kept(&state->model, (const sm_kept *)state->window);
  own->due_readable = sm_is_readable((const sm_kept *)state->window);
  own->due_run = state->run.start;
  own->due_start = start;
  own->due = true;
}

/* A model that is slower than its window skips the ones that end while it is busy. */
void sm_inference_put(sm_state *state, const float *channels) {
  sm_inference *own = &state->inference;
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++) {
    state->window[channel][own->filled] = sm_keep(channels[channel]);
  }
  if (++own->filled < SM_WINDOW) {
    return;
  }
  if (!own->busy) {
    hand_over(state, own->start);
  }
  own->start += SM_WINDOW;
  own->filled = 0;
}

static void reverse(sm_kept *first, sm_kept *end) {
  while (end - first > 1) {
    const sm_kept kept = *first;
    *first++ = *--end;
    *end = kept;
  }
}

/* A rest of a quarter window or more gets a window that ends with it. The samples before it are still in the buffer,
   behind the rest, and three reversals put them in front. */
void sm_inference_finish(sm_state *state, bool may_run_window) {
  const sm_inference *own = &state->inference;
  if (!may_run_window || !own->start || 4 * own->filled < SM_WINDOW) {
    return;
  }
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++) {
    sm_kept *window = state->window[channel];
    reverse(window, window + own->filled);
    reverse(window + own->filled, window + SM_WINDOW);
    reverse(window, window + SM_WINDOW);
  }
  hand_over(state, own->start + own->filled - SM_WINDOW);
  sm_inference_work(state);
}

bool sm_inference_work(sm_state *state) {
  sm_inference *own = &state->inference;
  if (!own->due || own->busy) {
    return false;
  }
  own->due = false;
  own->busy = true;
  if (!own->due_readable || sm_run_model(state)) {
    float values[SM_VALUES] = {0};
    int16_t label = SM_UNREADABLE;
    if (own->due_readable) {
      sm_reader reader;
      sm_start_reading(state, &reader);
      label = (int16_t)sm_read_result(&reader, 0, values);
    }
    sm_give_results(state, own->due_run, own->due_start + SM_WINDOW, own->due_start, 1, values, &label);
  }
  own->busy = false;
  return true;
}

#endif
