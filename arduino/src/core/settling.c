#include "settling.h"

#include "sections.h"

void sm_settling_start(sm_settling *state) {
  __builtin_memset(state, 0, sizeof *state);
}

static float distance_from(const sm_settling *state, uint32_t blocks_ago) {
  return __builtin_fabsf(state->low - state->past_lows[(state->blocks - 1 - blocks_ago) % SM_YOUNG_BLOCKS]);
}

static bool has_settled_elsewhere(const sm_settling *state) {
  uint32_t calm_blocks = state->blocks / 2 < SM_CALM_BLOCKS ? state->blocks / 2 : SM_CALM_BLOCKS;
  float low = state->low;
  float high = state->high;
  for (uint32_t ago = 1; ago < calm_blocks; ago++) {
    low = sm_lesser(low, state->lows[(state->blocks - 1 - ago) % SM_CALM_BLOCKS]);
    high = sm_greater(high, state->highs[(state->blocks - 1 - ago) % SM_CALM_BLOCKS]);
  }
  if (state->run_blocks < SM_YOUNG_BLOCKS) {
    return (state->run_high - state->run_low) * (float)calm_blocks > SM_START_RATIO * SM_CALM_BLOCKS * (high - low);
  }
  float moved = sm_lesser(distance_from(state, SM_NEAR_BLOCKS), distance_from(state, SM_YOUNG_BLOCKS - 1));
  return moved > SM_STEP_RATIO * (high - low);
}

bool sm_settling_end_block(sm_settling *state) {
  state->lows[state->blocks % SM_CALM_BLOCKS] = state->past_lows[state->blocks % SM_YOUNG_BLOCKS] = state->low;
  state->highs[state->blocks % SM_CALM_BLOCKS] = state->high;
  state->run_low = state->run_blocks ? sm_lesser(state->run_low, state->low) : state->low;
  state->run_high = state->run_blocks ? sm_greater(state->run_high, state->high) : state->high;
  state->blocks++;
  state->run_blocks++;
  state->filled = 0;
  if (!has_settled_elsewhere(state)) {
    return false;
  }
  state->run_blocks = 0;
  return true;
}
