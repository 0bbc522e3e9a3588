/* Gives one result for each window, and a window for each hop, as tinyml_smolk/inference/schedules.py does.

   With SM_HOP_STEPS the model is given only the samples that it has not seen. It then also takes the hops before a
   run's first window is full, which give no result, so that the first result costs no more than the others. */
#include "heartbeat_gate.h"
#include "results.h"

#if !SM_PER_SAMPLE && !SM_TRACKS_RATE

void sm_inference_reset(sm_state *state) {
  __builtin_memset(&state->inference, 0, sizeof state->inference);
}

void sm_inference_start(sm_state *state) {
  sm_inference *own = &state->inference;
  own->start = own->filled = own->stepped_to = 0;
  own->next_end = SM_HOP_STEPS ? (SM_WINDOW - 1) % SM_HOP + 1 : SM_WINDOW;
}

/* Gives the place in the buffer where the next window begins. It is negative for a hop before the first window. */
static int32_t next_start(const sm_inference *own) {
  return (int32_t)(own->next_end - SM_WINDOW - own->start);
}

/* Moves the next window into the model's input, so that the buffer can fill while it waits or runs. */
static void hand_over(sm_state *state) {
  sm_inference *own = &state->inference;
  const sm_kept *end = (const sm_kept *)state->window + (own->next_end - own->start);
#if SM_HOP_STEPS
  const uint32_t unseen = own->next_end - own->stepped_to;
  own->due_samples = unseen < SM_WINDOW ? unseen : SM_WINDOW;
  sm_prepare_newest(&state->model, end - own->due_samples, own->due_samples);
#else
  sm_prepare_kept(&state->model, end - SM_WINDOW);
#endif
  own->due_has_result = next_start(own) >= 0;
  own->due_readable = !own->due_has_result || sm_is_readable(&state->gate, end - SM_WINDOW, own->next_end - SM_WINDOW);
  own->due_run = state->run.start;
  own->due_end = own->next_end;
  own->due = true;
}

/* Counts the oldest samples that no window needs any more. */
static uint32_t spent_samples(const sm_inference *own) {
  return next_start(own) > 0 ? (uint32_t)next_start(own) : 0;
}

/* Hands the next window over if it is complete. It replaces one that waits only if the buffer cannot keep it. */
static void offer_window(sm_state *state) {
  sm_inference *own = &state->inference;
  const bool is_complete = own->next_end - own->start <= own->filled;
  const bool can_wait = own->filled < SM_KEPT || spent_samples(own);
  if (is_complete && !own->busy && !(own->due && can_wait)) {
    hand_over(state);
    own->next_end += SM_HOP;
  }
}

/* Makes room in a full buffer. A model that is slower than the hop skips the window that has waited longest. */
static void drop_oldest(sm_state *state) {
  sm_inference *own = &state->inference;
  while (!spent_samples(own)) {
    own->next_end += SM_HOP;
  }
  const uint32_t dropped = spent_samples(own) < SM_KEPT ? spent_samples(own) : SM_KEPT;
  own->start += dropped;
  own->filled -= dropped;
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++) {
    sm_kept *kept = state->window[channel];
    for (uint32_t index = dropped; index < SM_KEPT; index++) {
      kept[index - dropped] = kept[index];
    }
  }
}

void sm_inference_put(sm_state *state, const float *channels) {
  sm_inference *own = &state->inference;
  if (own->filled == SM_KEPT) {
    drop_oldest(state);
  }
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++) {
    state->window[channel][own->filled] = sm_keep(channels[channel]);
  }
  own->filled++;
  offer_window(state);
}

static void reverse(sm_kept *first, sm_kept *end) {
  while (end - first > 1) {
    const sm_kept kept = *first;
    *first++ = *--end;
    *end = kept;
  }
}

/* Where windows lie side by side, a rest of a quarter window or more gets a window that ends with it. The samples
   before it are still in the buffer, behind the rest, and three reversals put them in front. */
void sm_inference_finish(sm_state *state, bool may_run_window) {
  sm_inference *own = &state->inference;
  const uint32_t rest = own->filled % SM_WINDOW;
  if (SM_HOP != SM_WINDOW || !may_run_window || !own->start || 4 * rest < SM_WINDOW) {
    return;
  }
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++) {
    sm_kept *window = state->window[channel];
    reverse(window, window + rest);
    reverse(window + rest, window + SM_WINDOW);
    reverse(window, window + SM_WINDOW);
  }
  own->start -= SM_WINDOW - rest;
  own->filled = SM_WINDOW;
  own->next_end = own->start + SM_WINDOW;
  offer_window(state);
  sm_inference_work(state);
}

static bool run_due(sm_state *state) {
#if SM_HOP_STEPS
  sm_inference *own = &state->inference;
  state->model.known_samples = SM_WINDOW - own->due_samples;
  state->model.skips_result = !own->due_has_result;
  if (own->due_run == state->run.start) {
    own->stepped_to = own->due_end;
  }
#endif
  return sm_run_model(state);
}

bool sm_inference_work(sm_state *state) {
  sm_inference *own = &state->inference;
  if (!own->due || own->busy) {
    return false;
  }
  own->due = false;
  own->busy = true;
  if ((!own->due_readable || run_due(state)) && own->due_has_result) {
    float values[SM_VALUES] = {0};
    int16_t label = SM_UNREADABLE;
    if (own->due_readable) {
      sm_reader reader;
      sm_start_reading(state, &reader);
      label = (int16_t)sm_read_result(&reader, 0, values);
    }
    sm_give_results(state, own->due_run, own->due_end, own->due_end - SM_WINDOW, 1, values, &label);
  }
  own->busy = false;
  offer_window(state);
  return true;
}

#endif
