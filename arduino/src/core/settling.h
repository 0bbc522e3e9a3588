/* Decides when to start afresh: after a sensor's start-up samples, and after a finger arrives or leaves.
   The reference implementation is tinyml_smolk/signal/settling.py, which gives the rule. */
#ifndef SM_SETTLING_H
#define SM_SETTLING_H

#include <stdbool.h>
#include <stdint.h>

#include "../model/signal_constants.h"
#include "float_math.h"

typedef struct {
  float lows[SM_CALM_BLOCKS], highs[SM_CALM_BLOCKS], past_lows[SM_YOUNG_BLOCKS]; /* rings, by block number */
  float low, high, run_low, run_high;
  uint32_t filled, blocks, run_blocks;
} sm_settling;

/* Resets the state. Call it when the signal appears, and not again at a restart. */
void sm_settling_start(sm_settling *state);

/* Closes a full block, for sm_settling_restarts, and returns whether a new run starts. */
bool sm_settling_end_block(sm_settling *state);

/* Takes the next raw sample. True if a new run starts with it. */
SM_INLINE bool sm_settling_restarts(sm_settling *state, float raw) {
  if (!SM_SETTLING) {
    return false;
  }
  bool restarts = state->filled == SM_SETTLING_BLOCK && sm_settling_end_block(state);
  if (!state->filled++) {
    state->low = state->high = raw;
  }
  if (raw < state->low) {
    state->low = raw;
  }
  if (raw > state->high) {
    state->high = raw;
  }
  return restarts;
}

#endif
