#include "float_math.h"
#include "preparation.h"
#include "tensor.h"

#if SM_NARROW_WINDOW

#define PIECE 32

sm_kept sm_keep(float sample) {
  uint32_t bits;
  __builtin_memcpy(&bits, &sample, sizeof bits);
  return (sm_kept)((bits + 0x8000u) >> 16);
}

/* One pass is precise enough, since a filtered signal's mean is near zero. */
static sm_scaling standard_scaling(const sm_kept *window) {
  float sum = 0, squares = 0;
  for (const sm_kept *next = window; next < window + SM_WINDOW; next++) {
    sum += sm_kept_value(*next);
    squares += sm_kept_value(*next) * sm_kept_value(*next);
  }
  const float mean = sum / SM_WINDOW, variance = squares / SM_WINDOW - mean * mean;
  return (sm_scaling){mean, variance > 0 ? 1 / sm_square_root(variance) : 0, 0};
}

void sm_prepare_kept(sm_model *model, const sm_kept *window) {
  const sm_tensor input = sm_model_input(model, 0);
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++, window += SM_WINDOW + SM_HOP) {
    const sm_scaling scaling = SM_NORMALISE ? standard_scaling(window) : (sm_scaling){0, 1, 0};
    for (uint32_t first = 0, count; first < SM_WINDOW; first += count) {
      float piece[PIECE];
      for (count = 0; count < PIECE && first + count < SM_WINDOW; count++) piece[count] = sm_kept_value(window[first + count]);
      const uint32_t start = sm_channel_start(channel, SM_WINDOW) + first * SM_INTERLEAVE;
      sm_tensor_write(&input, start, piece, count, scaling.centre, scaling.gain, scaling.bias);
    }
  }
}

#else

void sm_prepare_kept(sm_model *model, const sm_kept *window) { sm_prepare_window(model, window, SM_WINDOW + SM_HOP); }

#endif
