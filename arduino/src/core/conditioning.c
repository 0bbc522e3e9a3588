#include "conditioning.h"

#include "sections.h"

void sm_conditioning_start(sm_conditioning *state) {
  __builtin_memset(state, 0, sizeof *state);
  state->phase = SM_TAPS / 2 + SM_UP;
}

/* Computes a resampled value: the newest sample, less a share of each recent change. Changes stay small however far
   the level drifts, which spares the sum's precision. */
static float resample(const sm_conditioning *state) {
  const float *taps = sm_resampling_taps + state->phase * SM_PHASE_TAPS;
  const float *past = state->changes + state->oldest;
  float sum = 0;
  int left = SM_PHASE_TAPS;
#if SM_HAS_FPU && SM_PHASE_TAPS >= 8
  /* Eight taps at a time. Compilers load them one by one, and stall on each result. */
  __asm__(
      "1: vldmia %[past]!, {s0-s7}\n vldmia %[taps]!, {s8-s15}\n"
      "vmul.f32 s0, s0, s8\n vmul.f32 s1, s1, s9\n vmul.f32 s2, s2, s10\n vmul.f32 s3, s3, s11\n"
      "vmul.f32 s4, s4, s12\n vmul.f32 s5, s5, s13\n vmul.f32 s6, s6, s14\n vmul.f32 s7, s7, s15\n"
      "vadd.f32 %[sum], %[sum], s0\n vadd.f32 s1, s1, s2\n vadd.f32 s3, s3, s4\n vadd.f32 s5, s5, s6\n"
      "vadd.f32 s1, s1, s7\n vadd.f32 %[sum], %[sum], s3\n vadd.f32 s1, s1, s5\n"
      "cmp %[past], %[stop]\n vadd.f32 %[sum], %[sum], s1\n bne 1b"
      : [past] "+&r"(past), [taps] "+&r"(taps), [sum] "+&t"(sum)
      : [stop] "r"(past + SM_PHASE_TAPS / 8 * 8)
      : "s0", "s1", "s2", "s3", "s4", "s5", "s6", "s7", "s8", "s9", "s10", "s11", "s12", "s13", "s14", "s15", "cc",
        "memory");
  left %= 8;
#endif
  for (; left; left -= 4, past += 4, taps += 4) {
    sum += taps[0] * past[0] + taps[1] * past[1] + taps[2] * past[2] + taps[3] * past[3];
  }
  return state->newest - sum;
}

#if SM_LIMITS_JOLTS
/* Takes the wild part out of the slope, and returns a bounded trace of it. */
static float limit_jolt(sm_conditioning *state, float *slope) {
  float limit = SM_SLOPE_LIMIT * sm_running_level_next(&state->slopes, *slope);
  float size = __builtin_fabsf(*slope);
  if (size <= limit) {
    return 0;
  }
  float excess = sm_lesser(2 * (size - limit), size);
  float sign = *slope < 0 ? -1.0f : 1.0f;
  *slope -= sign * excess;
  return sign * sm_lesser(excess, SM_SHOWN_LIMITS * limit);
}
#endif

bool sm_conditioning_take(sm_conditioning *state, sm_conditioned *sample) {
  if (!sm_conditioning_is_ready(state)) {
    return false;
  }
  float value = resample(state);
  state->phase += SM_DOWN;
  if (!state->started) {
    state->previous = value;
  }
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
