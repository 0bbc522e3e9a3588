#include "running_level.h"

#include "float_math.h"

static void remember(sm_running_level *state, float level) {
  float *sorted = state->sorted;
  uint32_t place = 0;
  if (state->count < SM_LEVEL_MEMORY) {
    place = state->count++;
  } else {
    while (place + 1 < SM_LEVEL_MEMORY && sorted[place] != state->levels[state->oldest]) {
      place++;
    }
  }
  for (; place > 0 && sorted[place - 1] > level; place--) {
    sorted[place] = sorted[place - 1];
  }
  for (; place + 1 < state->count && sorted[place + 1] < level; place++) {
    sorted[place] = sorted[place + 1];
  }
  sorted[place] = state->levels[state->oldest] = level;
  state->oldest = (state->oldest + 1) % SM_LEVEL_MEMORY;

  float median = sorted[(state->count - 1) / 2];
  state->glide = state->count > 1 ? (median - state->median) / SM_BLOCK : 0;
  state->median = median;
}

static float span_squares(const sm_running_level *state) {
  float sum = state->squares;
  for (int index = 0; index < SM_LEVEL_SPAN - 1; index++) {
    sum += state->earlier_squares[index];
  }
  return sum;
}

static void end_block(sm_running_level *state) {
  if (state->blocks < SM_LEVEL_SPAN) {
    state->blocks++;
  }
  if (state->blocks == SM_LEVEL_SPAN) {
    remember(state, sm_square_root(span_squares(state) / (SM_LEVEL_SPAN * SM_BLOCK)));
  }
  for (int index = SM_LEVEL_SPAN - 2; index; index--) {
    state->earlier_squares[index] = state->earlier_squares[index - 1];
  }
  state->earlier_squares[0] = state->squares;
  state->squares = 0;
  state->filled = 0;
}

float sm_running_level_next(sm_running_level *state, float value) {
  state->squares += value * value;
  state->filled++;
  float level = state->count ? state->median - state->glide * (float)(SM_BLOCK - state->filled)
                             : sm_square_root(span_squares(state) / (float)(state->blocks * SM_BLOCK + state->filled));
  if (state->filled == SM_BLOCK) {
    end_block(state);
  }
  return level;
}
