/* Runs a causal filter made of second-order sections. */
#ifndef SM_SECTIONS_H
#define SM_SECTIONS_H

#include "../model/signal_constants.h"
#include "float_math.h"

SM_INLINE float sm_filter_section(const sm_section *stored, float *delays, float input) {
  /* Loads cost less side by side, and stores to the delays would keep a compiler from grouping them. */
  const float b0 = stored->b0;
  const float b1 = stored->b1;
  const float b2 = stored->b2;
  const float a1 = stored->a1;
  const float a2 = stored->a2;
  const float nearer = delays[0];
  const float further = delays[1];
  const float output = b0 * input + nearer;
  delays[0] = b1 * input - a1 * output + further;
  delays[1] = b2 * input - a2 * output;
  return output;
}

/* Filters one sample. Sections go two at a time, which for the usual filter leaves no loop. */
SM_INLINE float sm_filter(const sm_section *sections, int count, float (*delays)[2], float value) {
  for (; count >= 2; count -= 2, sections += 2, delays += 2) {
    value = sm_filter_section(sections + 1, delays[1], sm_filter_section(sections, delays[0], value));
  }
  return count ? sm_filter_section(sections, delays[0], value) : value;
}

#endif
