/* Keeps a signal that cannot be a pulse from reading clean.
   The reference implementation is tinyml_smolk/signal/pulse_guard.py. */
#ifndef SM_PULSE_GUARD_H
#define SM_PULSE_GUARD_H

#include <stdbool.h>
#include <stdint.h>

#include "../model/signal_constants.h"
#include "float_math.h"

/* The raw samples run ahead of the filtered ones by half the resampling filter: under three blocks. */
#define SM_GUARD_RAW_BLOCKS (SM_GUARD_SPAN + 4)
#define SM_GUARD_RECENT (SM_GUARD_LAG << SM_GUARD_LAGS) /* twice the longest lag */

typedef struct {
  float low, high, step;
  bool shows_steps; /* the slope stayed the same at least once */
} sm_raw_block;

typedef struct {
  float squares, bends, products;
} sm_bend_sums;

typedef struct {
  sm_raw_block raw[SM_GUARD_RAW_BLOCKS], raw_now; /* rings, by block number */
  sm_bend_sums sums[SM_GUARD_SPAN][SM_GUARD_LAGS];
  float previous, previous_slope, recent[SM_GUARD_RECENT];
  uint32_t raw_blocks, raw_phase, blocks, filled, oldest;
  bool allowed[SM_GUARD_MEMORY];
} sm_pulse_guard;

void sm_pulse_guard_start(sm_pulse_guard *state);

/* Closes a full block of raw samples, for sm_pulse_guard_put_raw. */
void sm_pulse_guard_end_raw_block(sm_pulse_guard *state);

/* Takes each raw level, which is 0 at the run's start. sm_pulse_guard_put takes each filtered sample. */
SM_INLINE void sm_pulse_guard_put_raw(sm_pulse_guard *state, float level) {
  if (!SM_GUARDS) {
    return;
  }
  sm_raw_block *block = &state->raw_now;
  float slope = level - state->previous;
  float change = __builtin_fabsf(slope - state->previous_slope);
  state->previous = level;
  state->previous_slope = slope;
  if (level < block->low) {
    block->low = level;
  }
  if (level > block->high) {
    block->high = level;
  }
  if (change == 0) {
    block->shows_steps = true;
  } else if (change < block->step) {
    block->step = change;
  }
  state->raw_phase += SM_UP;
  if (state->raw_phase >= SM_BLOCK * SM_DOWN) {
    sm_pulse_guard_end_raw_block(state);
  }
}

void sm_pulse_guard_put(sm_pulse_guard *state, float filtered);

/* Tells whether the run's sample `index` may be clean. That is final once a second of later samples has been put. */
SM_INLINE bool sm_pulse_guard_allows(const sm_pulse_guard *state, uint32_t index) {
  if (!SM_GUARDS || !state->blocks) {
    return true;
  }
  uint32_t block = index / SM_BLOCK + 1;
  return state->allowed[(block < state->blocks ? block : state->blocks - 1) % SM_GUARD_MEMORY];
}

#endif
