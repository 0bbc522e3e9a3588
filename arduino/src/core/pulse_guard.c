#include "pulse_guard.h"

#include "sections.h"

#if SM_STREAMS

static const sm_raw_block EMPTY = {__builtin_inff(), -__builtin_inff(), __builtin_inff()};

void sm_pulse_guard_start(sm_pulse_guard *state) {
  __builtin_memset(state, 0, sizeof *state);
  state->raw_now = EMPTY;
}

void sm_pulse_guard_put_raw(sm_pulse_guard *state, float level) {
  if (!SM_SETTLING) return;
  sm_raw_block *block = &state->raw_now;
  float slope = level - state->previous, change = __builtin_fabsf(slope - state->previous_slope);
  state->previous = level;
  state->previous_slope = slope;
  if (level < block->low) block->low = level;
  if (level > block->high) block->high = level;
  if (change < block->step && change > 0) block->step = change;
  state->raw_phase += SM_UP;
  if (state->raw_phase < SM_BLOCK * SM_DOWN) return;
  state->raw_phase -= SM_BLOCK * SM_DOWN;
  state->raw[state->raw_blocks++ % SM_GUARD_RAW_BLOCKS] = *block;
  *block = EMPTY;
}

/* Judges the span that ends with the block just filled. */
static bool may_be_pulse(const sm_pulse_guard *state) {
  uint32_t count = state->blocks < SM_GUARD_SPAN ? state->blocks + 1 : SM_GUARD_SPAN;
  sm_raw_block raw = EMPTY;
  float squares = 0, bends = 0, products = 0;
  for (uint32_t ago = 0; ago < count; ago++) {
    const sm_raw_block *extremes = &state->raw[(state->blocks - ago) % SM_GUARD_RAW_BLOCKS];
    const sm_filtered_block *sums = &state->filtered[(state->blocks - ago) % SM_GUARD_SPAN];
    raw.low = sm_lesser(raw.low, extremes->low);
    raw.high = sm_greater(raw.high, extremes->high);
    raw.step = sm_lesser(raw.step, extremes->step);
    squares += sums->squares;
    bends += sums->bends;
    products += sums->products;
  }
  float level = sm_square_root(squares / (float)(count * SM_BLOCK));
  return level > SM_LEAST_STEPS * raw.step && level > SM_LEAST_SHARE * (raw.high - raw.low) &&
         bends > SM_LEAST_BEND * squares && products / squares * products < SM_PURE_TONE * bends;
}

void sm_pulse_guard_put(sm_pulse_guard *state, float filtered) {
  if (!SM_SETTLING) return;
  float middle = state->recent[(state->oldest + SM_GUARD_LAG) % (2 * SM_GUARD_LAG)];
  float bend = state->recent[state->oldest] - 2 * middle + filtered;
  state->recent[state->oldest] = filtered;
  state->oldest = (state->oldest + 1) % (2 * SM_GUARD_LAG);
  sm_filtered_block *sums = &state->filtered[state->blocks % SM_GUARD_SPAN];
  if (!state->filled) sums->squares = sums->bends = sums->products = 0;
  sums->squares += middle * middle;
  sums->bends += bend * bend;
  sums->products += middle * bend;
  if (++state->filled < SM_BLOCK) return;
  state->allowed[state->blocks % SM_GUARD_MEMORY] = may_be_pulse(state);
  state->blocks++;
  state->filled = 0;
}

bool sm_pulse_guard_allows(const sm_pulse_guard *state, uint32_t index) {
  if (!SM_SETTLING || !state->blocks) return true;
  uint32_t block = index / SM_BLOCK + 1;
  return state->allowed[(block < state->blocks ? block : state->blocks - 1) % SM_GUARD_MEMORY];
}

#endif
