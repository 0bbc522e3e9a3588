/* A causal filter made of second-order sections. */
#ifndef SM_SECTIONS_H
#define SM_SECTIONS_H

#include "../model/signal_constants.h"
#include "float_math.h"

SM_INLINE float sm_filter(const sm_section *sections, int count, float (*delays)[2], float value) {
  for (const sm_section *section = sections; section < sections + count; section++, delays++) {
    float input = value;
    value = section->b0 * input + (*delays)[0];
    (*delays)[0] = section->b1 * input - section->a1 * value + (*delays)[1];
    (*delays)[1] = section->b2 * input - section->a2 * value;
  }
  return value;
}

SM_INLINE float sm_lesser(float a, float b) { return a < b ? a : b; }
SM_INLINE float sm_greater(float a, float b) { return a > b ? a : b; }

#endif
