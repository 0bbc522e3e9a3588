#include "pulse_guard.h"

#include "sections.h"

static const sm_raw_block EMPTY = {__FLT_MAX__, -__FLT_MAX__, __FLT_MAX__, false};

void sm_pulse_guard_start(sm_pulse_guard *state) {
  __builtin_memset(state, 0, sizeof *state);
  state->raw_now = EMPTY;
}

void sm_pulse_guard_end_raw_block(sm_pulse_guard *state) {
  state->raw_phase -= SM_BLOCK * SM_DOWN;
  state->raw[state->raw_blocks++ % SM_GUARD_RAW_BLOCKS] = state->raw_now;
  state->raw_now = EMPTY;
}

static sm_bend_sums span_sums(const sm_pulse_guard *state, int lag) {
  sm_bend_sums total = {0, 0, 0};
  for (int block = 0; block < SM_GUARD_SPAN; block++) {
    total.squares += state->sums[block][lag].squares;
    total.bends += state->sums[block][lag].bends;
    total.products += state->sums[block][lag].products;
  }
  return total;
}

static bool has_harmonics(const sm_pulse_guard *state) {
  for (int lag = 0; lag < SM_GUARD_LAGS; lag++) {
    sm_bend_sums sums = span_sums(state, lag);
    if (sums.bends - sums.products / sums.squares * sums.products > SM_LEAST_IMPURITY * sums.squares) {
      return true;
    }
  }
  return false;
}

/* Tests the span that ends with the block just filled. */
static bool may_be_pulse(const sm_pulse_guard *state) {
  uint32_t count = state->blocks < SM_GUARD_SPAN ? state->blocks + 1 : SM_GUARD_SPAN;
  sm_raw_block raw = EMPTY;
  for (uint32_t ago = 0; ago < count; ago++) {
    const sm_raw_block *block = &state->raw[(state->blocks - ago) % SM_GUARD_RAW_BLOCKS];
    raw.low = sm_lesser(raw.low, block->low);
    raw.high = sm_greater(raw.high, block->high);
    raw.step = sm_lesser(raw.step, block->step);
    raw.shows_steps |= block->shows_steps;
  }
  sm_bend_sums sums = span_sums(state, 0);
  float level = sm_square_root(sums.squares / (float)(count * SM_BLOCK));
  return level > (raw.shows_steps ? SM_LEAST_STEPS * raw.step : 0) && level > SM_LEAST_SHARE * (raw.high - raw.low) &&
         sums.bends > SM_LEAST_BEND * sums.squares && has_harmonics(state);
}

void sm_pulse_guard_put(sm_pulse_guard *state, float filtered) {
  if (!SM_GUARDS) {
    return;
  }
  sm_bend_sums *sums = state->sums[state->blocks % SM_GUARD_SPAN];
  uint32_t now = state->oldest + SM_GUARD_RECENT;
  /* Each lag is twice the last, so one bend's oldest sample is the next one's middle. */
  float middle = state->recent[(now - SM_GUARD_LAG) % SM_GUARD_RECENT];
  for (uint32_t span = 2 * SM_GUARD_LAG; span <= SM_GUARD_RECENT; span *= 2, sums++) {
    float oldest = state->recent[(now - span) % SM_GUARD_RECENT];
    float bend = oldest - 2 * middle + filtered;
    *sums = (sm_bend_sums){sums->squares + middle * middle, sums->bends + bend * bend, sums->products + middle * bend};
    middle = oldest;
  }
  state->recent[state->oldest] = filtered;
  state->oldest = (state->oldest + 1) % SM_GUARD_RECENT;
  if (++state->filled < SM_BLOCK) {
    return;
  }
  state->allowed[state->blocks % SM_GUARD_MEMORY] = may_be_pulse(state);
  sums = state->sums[++state->blocks % SM_GUARD_SPAN];
  for (int lag = 0; lag < SM_GUARD_LAGS; lag++) {
    sums[lag].squares = sums[lag].bends = sums[lag].products = 0;
  }
  state->filled = 0;
}
