#include "float_math.h"
#include "preparation.h"

#if SM_NARROW_WINDOW || SM_HOP_STEPS

#define PIECE 32

/* Scales one channel's `samples` into the model's input, from position `first` to the window's end. */
static void write_kept(sm_model *model, uint32_t channel, uint32_t first, const sm_kept *samples, sm_scaling scaling) {
  for (uint32_t count; first < SM_WINDOW; first += count) {
    float piece[PIECE];
    for (count = 0; count < PIECE && first + count < SM_WINDOW; count++) {
      piece[count] = sm_kept_value(*samples++);
    }
    sm_write_scaled(model, channel, first, piece, count, scaling);
  }
}

void sm_prepare_newest(sm_model *model, const sm_kept *newest, uint32_t count) {
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++, newest += SM_KEPT) {
    write_kept(model, channel, SM_WINDOW - count, newest, sm_fixed_scaling(channel, 0));
  }
}

#endif

#if SM_NARROW_WINDOW

sm_kept sm_keep(float sample) {
  uint32_t bits;
  __builtin_memcpy(&bits, &sample, sizeof bits);
  return (sm_kept)((bits + 0x8000u) >> 16);
}

/* Finds a window's mean and deviation. One pass is precise enough, since a filtered signal's mean is near zero. */
static sm_scaling standard_scaling(const sm_kept *window) {
  float sum = 0;
  float squares = 0;
  for (const sm_kept *next = window; next < window + SM_WINDOW; next++) {
    sum += sm_kept_value(*next);
    squares += sm_kept_value(*next) * sm_kept_value(*next);
  }
  const float mean = sum / SM_WINDOW;
  const float variance = squares / SM_WINDOW - mean * mean;
  return (sm_scaling){mean, variance > 0 ? 1 / sm_square_root(variance) : 0, 0};
}

static sm_scaling minmax_scaling(const sm_kept *window) {
  float lowest = sm_kept_value(window[0]);
  float highest = lowest;
  for (const sm_kept *next = window; next < window + SM_WINDOW; next++) {
    lowest = sm_lesser(lowest, sm_kept_value(*next));
    highest = sm_greater(highest, sm_kept_value(*next));
  }
  return sm_range_scaling(lowest, highest);
}

void sm_prepare_kept(sm_model *model, const sm_kept *window) {
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++, window += SM_KEPT) {
    sm_scaling scaling = sm_fixed_scaling(channel, 0);
    if (SM_NORMALISE) {
      scaling = SM_MINMAX ? minmax_scaling(window) : standard_scaling(window);
    }
    write_kept(model, channel, 0, window, scaling);
  }
}

#else

void sm_prepare_kept(sm_model *model, const sm_kept *window) {
  sm_prepare_window(model, window, SM_KEPT);
}

#endif
