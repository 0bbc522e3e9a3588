/* Follows a heart rate from second to second, and decides when it is known.
   tinyml_smolk/signal/rate_tracker.py is the reference implementation, and gives the reasons. */
#ifndef SM_RATE_TRACKER_H
#define SM_RATE_TRACKER_H

#include <stdbool.h>
#include <stdint.h>

#include "../engines/engine.h"
#include "../model/signal_constants.h"

#if SM_TRACKS_RATE

typedef struct {
  float beliefs[SM_OUTPUTS]; /* in each rate; with `no_pulse` they add up to 1 */
  float no_pulse;
  float evidence_weight; /* of the next second */
  float last_believed_bpm;
  uint32_t trust; /* in seconds */
} sm_rate_tracker;

void sm_rate_tracker_start(sm_rate_tracker *state);

/* Takes a second's SM_OUTPUTS outputs and SM_MOTION_BINS rhythms. Returns the rate in bpm, or 0 if it is not known. */
float sm_rate_tracker_next(sm_rate_tracker *state, const sm_tensor *evidence, const bool *rhythms);

#endif
#endif
