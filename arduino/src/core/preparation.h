/* Turns a filtered window into the engine's inputs, as tinyml_smolk/signal/conditioning.py does. */
#ifndef SM_PREPARATION_H
#define SM_PREPARATION_H

#include <stdint.h>

#include "float_math.h"
#include "model.h"

/* A filtered sample as a window keeps it. Where floats would not fit the board, as for twelve leads, that is a float's
   upper half, whose 8 bits of precision are as fine as the int8 input that it is bound for. */
#if SM_NARROW_WINDOW
typedef uint16_t sm_kept;
sm_kept sm_keep(float sample);
SM_INLINE float sm_kept_value(sm_kept kept) {
  const uint32_t bits = (uint32_t)kept << 16;
  float sample;
  __builtin_memcpy(&sample, &bits, sizeof sample);
  return sample;
}
#else
typedef float sm_kept;
#define sm_keep(sample) (sample)
#define sm_kept_value(kept) (kept)
#endif

/* A normalised sample is (sample - centre) * gain + bias. The bias holds what rounding the mean left over. */
typedef struct {
  float centre, gain, bias;
} sm_scaling;

/* Gives the scaling that takes `lowest` to 0 and `highest` to 1. A flat window becomes zeros. */
SM_INLINE sm_scaling sm_range_scaling(float lowest, float highest) {
  const float range = highest - lowest;
  return (sm_scaling){lowest, range > SM_FLAT_DEVIATION * __builtin_fabsf(lowest) ? 1 / range : 0, 0};
}

/* Gives a channel's scaling where the window does not decide it: the stated constants, or none. */
SM_INLINE sm_scaling sm_fixed_scaling(uint32_t channel, uint32_t position) {
#if SM_FIXED_SCALINGS
  const uint32_t index = channel * SM_FIXED_SCALINGS + position % SM_FIXED_SCALINGS;
  return (sm_scaling){sm_means[index], sm_gains[index], 0};
#else
  (void)channel;
  (void)position;
  return (sm_scaling){0, 1, 0};
#endif
}

/* Scales `count` samples of a channel into the first input, from position `first` of the window on. */
void sm_write_scaled(sm_model *model, uint32_t channel, uint32_t first, const float *samples, uint32_t count,
                     sm_scaling scaling);

/* Normalises one channel's window into that channel of the first input. */
sm_scaling sm_prepare_channel(sm_model *model, const float *window, uint32_t channel);

/* Writes the normalised window's periodogram into the second input, if the model has one. For a heart rate model it
   writes the motion spectra into the first input, after the last channel. */
void sm_prepare_spectrum(sm_model *model, const float *window, sm_scaling scaling);

/* Prepares every channel, and any periodogram. A channel's window starts `stride` floats after the last one's. */
void sm_prepare_window(sm_model *model, const float *window, uint32_t stride);

/* Does the same for the window that an sm_state keeps. */
void sm_prepare_kept(sm_model *model, const sm_kept *window);

/* Prepares only that window's last `count` samples, which begin at `newest`. The scaling must not depend on the rest.
 */
void sm_prepare_newest(sm_model *model, const sm_kept *newest, uint32_t count);

#endif
