/* The sliding window of tinyml_smolk/sliding.py. */
#include "decision.h"
#include "judging.h"
#include "model.h"
#include "preparation.h"
#include "step.h"

#if SM_STREAMS && !SM_STEPS

_Static_assert(SM_SMOOTHER_BATCH <= SM_JUDGING_BATCH, "The smoother's batches go to the sink whole.");

static struct {
  uint32_t start; /* the run's sample that is in sm_window[0] */
  uint32_t filled;
  uint32_t judged; /* samples before this one have had their verdict, or never will */
  bool due;
} window;

void sm_judging_start(void) { __builtin_memset(&window, 0, sizeof window); }

const char *sm_judging_put(float value, sm_judging_sink sink, void *context) {
  (void)sink;
  (void)context;
  sm_window[window.filled++] = value;
  if (window.filled == SM_WINDOW + SM_HOP) {
    __builtin_memmove(sm_window, sm_window + SM_HOP, SM_WINDOW * sizeof(float));
    window.start += SM_HOP;
    window.filled = SM_WINDOW;
  }
  if (window.filled == SM_WINDOW) window.due = true;
  return 0;
}

/* The last seconds stay unjudged: another window would hold the next run up for a whole inference. */
const char *sm_judging_finish(sm_judging_sink sink, void *context) {
  (void)sink;
  (void)context;
  return 0;
}

bool sm_judging_window_is_due(void) { return window.due; }

/* Takes the newest window, so a model that is slower than the hop skips some and never falls behind. */
const char *sm_judging_run_window(sm_judging_sink sink, void *context, void (*after_layer)(uint32_t layer)) {
  const uint32_t start = window.start, stop = SM_WINDOW - SM_MARGIN;
  const uint32_t first_owed = window.judged > start ? window.judged - start : 0;
  window.judged = start + stop;
  window.due = false;

  sm_prepare_spectrum(sm_prepare_channel(0));
  const char *fault = sm_model_invoke(after_layer);
  if (fault) return fault;

  float probabilities[SM_SMOOTHER_BATCH];
  sm_smoother smoother;
  sm_smoother_start(&smoother);
  while (smoother.position < stop) {
    uint32_t batch = smoother.position;
    sm_smoother_next(&smoother, probabilities);
    uint32_t first = batch > first_owed ? batch : first_owed;
    uint32_t end = smoother.position < stop ? smoother.position : stop;
    if (first < end) sink(context, start + SM_WINDOW, start + first, probabilities + (first - batch), end - first);
  }
  return 0;
}

#endif
