/* From a run's prepared samples to the model's smoothed outputs, for signal_path.c. judging_by_step.c does that if
   the model has a streaming form, and judging_by_window.c if not. */
#ifndef SM_JUDGING_H
#define SM_JUDGING_H

#include <stdbool.h>
#include <stdint.h>

#define SM_JUDGING_BATCH 32

/* Takes at most SM_JUDGING_BATCH outputs, in order. The model had `seen` so many of the run's samples. */
typedef void (*sm_judging_sink)(void *context, uint32_t seen, uint32_t first, const float *probabilities,
                                uint32_t count);

void sm_judging_start(void);

/* These return NULL, or why the model failed. Finishing gives what outputs it still can for a run that has ended. */
const char *sm_judging_put(float value, sm_judging_sink sink, void *context);
const char *sm_judging_finish(sm_judging_sink sink, void *context);

/* `after_layer` may put samples in, or start another run; the sink still gets this window's outputs. */
bool sm_judging_window_is_due(void);
const char *sm_judging_run_window(sm_judging_sink sink, void *context, void (*after_layer)(uint32_t layer));

#endif
