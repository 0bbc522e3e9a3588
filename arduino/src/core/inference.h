/* Runs the model over a run's prepared samples. One of four files does so: inference_by_step.c if the model has a
   streaming form, inference_by_window.c for other results for each sample, inference_tracked.c for a heart rate in
   motion, and inference_whole.c for one result a window. */
#ifndef SM_INFERENCE_H
#define SM_INFERENCE_H

#include <stdbool.h>
#include <stdint.h>

#include "rate_tracker.h"
#include "step.h"

#if SM_STEPS

/* The pulse guard looks a second ahead, so the outputs of a model that looks less far have to wait for it. */
#define SM_GUARD_DELAY (SM_GUARDS ? 2 * SM_BLOCK : 0)
#define SM_HELD_BACK (SM_GUARD_DELAY > SM_STEP_LAG ? SM_GUARD_DELAY - SM_STEP_LAG : 0)

typedef struct {
  uint32_t seen, filled, waiting, given;
  float samples[SM_CHANNELS][SM_STEP_SAMPLES], outputs[SM_HELD_BACK + SM_STEP_MOST_RESULTS];
  sm_step_state steps;
} sm_inference;

#elif SM_TRACKS_RATE

typedef struct {
  uint32_t filled;
  uint32_t end; /* the stream's sample at which the window that is filling ends */
  uint32_t due_seen, due_end;
  bool due, busy;
  sm_rate_tracker tracker;
} sm_inference;

#else

typedef struct {
  uint32_t start; /* the run's sample that is first in the window */
  uint32_t filled;
  uint32_t labelled;   /* samples before this one have had their result, or never will */
  uint32_t next_end;   /* with one result a window: where the next window ends */
  uint32_t stepped_to; /* with SM_HOP_STEPS: samples before this one are in the layers' histories */
  /* These outlast a run, since another may begin while the model is at work. */
  uint32_t due_run, due_end, due_samples;
  bool due, due_has_result, due_readable, busy;
} sm_inference;

#endif

struct sm_state;

/* Forgets everything. */
void sm_inference_reset(struct sm_state *state);

/* Starts a run, and forgets only what belongs to the last one. */
void sm_inference_start(struct sm_state *state);

/* Takes the next prepared sample, of SM_CHANNELS values. */
void sm_inference_put(struct sm_state *state, const float *channels);

/* Gives the last results of a run that has ended. Those that cost a whole window's time need `may_run_window`. */
void sm_inference_finish(struct sm_state *state, bool may_run_window);

/* Runs the window that is due, if there is one. */
bool sm_inference_work(struct sm_state *state);

#if SM_TRACKS_RATE
/* Gives the model's output to the tracker. Writes the rate, or 0 if it is not known, and returns the label for it. */
int32_t sm_track_rate(struct sm_state *state, float *bpm);
#endif

#endif
