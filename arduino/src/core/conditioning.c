#include "conditioning.h"

#include "sections.h"

#if SM_STREAMS

void sm_conditioning_start(sm_conditioning *state) {
  __builtin_memset(state, 0, sizeof *state);
  state->phase = SM_TAPS / 2 + SM_UP;
}

void sm_conditioning_put(sm_conditioning *state, float level) {
  state->history[state->oldest] = state->history[state->oldest + SM_PHASE_TAPS] = level;
  state->oldest = (state->oldest + 1) % SM_PHASE_TAPS;
  state->phase -= SM_UP;
}

static float resample(const sm_conditioning *state) {
  const float *taps = sm_resampling_taps + state->phase * SM_PHASE_TAPS, *past = state->history + state->oldest;
  /* Each phase sums to one, so the level can be taken out to spare the sum's precision. */
  float level = past[SM_PHASE_TAPS / 2], sum = 0;
  for (const float *end = past + SM_PHASE_TAPS; past < end; past += 4, taps += 4) {
    sum += taps[0] * (past[0] - level) + taps[1] * (past[1] - level) + taps[2] * (past[2] - level) +
           taps[3] * (past[3] - level);
  }
  return level + sum;
}

#if SM_LIMITS_JOLTS
/* Takes the wild part out of the slope, and returns a bounded trace of it. */
static float limit_jolt(sm_conditioning *state, float *slope) {
  float limit = SM_SLOPE_LIMIT * sm_running_level_next(&state->slopes, *slope), size = __builtin_fabsf(*slope);
  if (size <= limit) return 0;
  float excess = sm_lesser(2 * (size - limit), size), sign = *slope < 0 ? -1.0f : 1.0f;
  *slope -= sign * excess;
  return sign * sm_lesser(excess, SM_SHOWN_LIMITS * limit);
}
#endif

bool sm_conditioning_take(sm_conditioning *state, sm_conditioned *sample) {
  if (state->phase >= SM_UP) return false;
  float value = resample(state);
  state->phase += SM_DOWN;
  if (!state->started) state->previous = value;
  state->started = true;
  sample->slope = value - state->previous;
  state->previous = value;
  /* The sections are made to take the slope, and give the filtered signal itself. */
#if SM_LIMITS_JOLTS
  float jolt = limit_jolt(state, &sample->slope);
  value = sm_filter(sm_sections, SM_SECTIONS, state->delays, sample->slope) + jolt;
#elif SM_SECTIONS
  value = sm_filter(sm_sections, SM_SECTIONS, state->delays, sample->slope);
#endif
  sample->filtered = value;
#if SM_RUNNING
  value /= sm_greater(sm_running_level_next(&state->levels, value), SM_TINY);
  value = sm_greater(-SM_CLIP, sm_lesser(value, SM_CLIP));
#endif
  sample->value = value;
  return true;
}

#endif
