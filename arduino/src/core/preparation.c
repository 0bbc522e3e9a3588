#include "preparation.h"

#include "float_math.h"
#include "tensor.h"

static float window_mean(const float *window) {
  float first = window[0];
  float sum = 0;
  for (const float *next = window; next < window + SM_WINDOW; next++) {
    sum += *next - first;
  }
  return first + sum / SM_WINDOW;
}

static sm_scaling standard_scaling(const float *window) {
  float centre = window_mean(window);
  float sum = 0;
  float squares = 0;
  for (const float *next = window; next < window + SM_WINDOW; next++) {
    float offset = *next - centre;
    sum += offset;
    squares += offset * offset;
  }
  float leftover = sum / SM_WINDOW;
  float deviation = sm_square_root(squares / SM_WINDOW - leftover * leftover);
  float gain = deviation > SM_FLAT_DEVIATION * __builtin_fabsf(centre) ? 1 / deviation : 0;
  return (sm_scaling){centre, gain, -leftover * gain};
}

static sm_scaling minmax_scaling(const float *window) {
  float lowest = window[0];
  float highest = window[0];
  for (const float *next = window; next < window + SM_WINDOW; next++) {
    lowest = sm_lesser(lowest, *next);
    highest = sm_greater(highest, *next);
  }
  return sm_range_scaling(lowest, highest);
}

void sm_write_scaled(sm_model *model, uint32_t channel, uint32_t first, const float *samples, uint32_t count,
                     sm_scaling scaling) {
  const sm_tensor input = sm_model_input(model, 0);
  const uint32_t run = SM_FIXED_SCALINGS > 1 ? 1 : count; /* of samples that share a scaling */
  for (uint32_t position = first; position < first + count; position += run, samples += run) {
    if (SM_FIXED_SCALINGS > 1) {
      scaling = sm_fixed_scaling(channel, position);
    }
    const uint32_t start = sm_channel_start(channel, SM_WINDOW) + position * SM_INTERLEAVE;
    sm_tensor_write(&input, start, samples, run, scaling.centre, scaling.gain, scaling.bias);
  }
}

sm_scaling sm_prepare_channel(sm_model *model, const float *window, uint32_t channel) {
#if SM_TRACKS_RATE
  sm_motion_put(&model->spectra, window, channel);
  return (sm_scaling){0, 1, 0};
#endif
  sm_scaling scaling = sm_fixed_scaling(channel, 0);
  if (SM_NORMALISE) {
    scaling = SM_MINMAX ? minmax_scaling(window) : standard_scaling(window);
  }
  sm_write_scaled(model, channel, 0, window, SM_WINDOW, scaling);
  return scaling;
}

#if SM_SPECTRUM

/* Takes a short DFT down each column, for one residue, with the window read as SM_DFT_ROWS rows of SM_DFT_COLUMNS.
   That leaves SM_DFT_COLUMNS values from which every bin with that residue modulo SM_DFT_ROWS follows. */
static void transform_columns(const float *window, uint32_t residue, float centre, sm_complex *columns) {
  uint32_t stride = residue * SM_DFT_COLUMNS;
  for (uint32_t column = 0; column < SM_DFT_COLUMNS; column++) {
    float real = 0;
    float imaginary = 0;
    uint32_t turn = 0;
    for (uint32_t index = column; index < SM_WINDOW; index += SM_DFT_COLUMNS) {
      float sample = window[index] - centre;
      real += sample * sm_twiddles[turn].real;
      imaginary += sample * sm_twiddles[turn].imaginary;
      turn += stride;
      if (turn >= SM_WINDOW) {
        turn -= SM_WINDOW;
      }
    }
    columns[column] = (sm_complex){real, imaginary};
  }
}

static float bin_power(uint32_t bin, const sm_complex *columns) {
  float real = 0;
  float imaginary = 0;
  uint32_t turn = 0;
  for (const sm_complex *column = columns; column < columns + SM_DFT_COLUMNS; column++) {
    sm_complex twiddle = sm_twiddles[turn];
    real += column->real * twiddle.real - column->imaginary * twiddle.imaginary;
    imaginary += column->real * twiddle.imaginary + column->imaginary * twiddle.real;
    turn += bin;
    if (turn >= SM_WINDOW) {
      turn -= SM_WINDOW;
    }
  }
  return real * real + imaginary * imaginary;
}

void sm_prepare_spectrum(sm_model *model, const float *window, sm_scaling scaling) {
  sm_tensor spectrum = sm_model_input(model, 1);
  sm_complex columns[SM_DFT_COLUMNS];
  float centre = SM_NORMALISE && !SM_MINMAX ? scaling.centre : window_mean(window);
  float density = scaling.gain * scaling.gain / (SM_RATE_HZ * SM_WINDOW);
  /* A real signal's bins mirror each other, so half the residues give them all. */
  for (uint32_t residue = 0; 2 * residue <= SM_DFT_ROWS; residue++) {
    transform_columns(window, residue, centre, columns);
    for (uint32_t bin = residue; bin < SM_WINDOW; bin += SM_DFT_ROWS) {
      float power = bin ? bin_power(bin, columns) : 0; /* the mean is removed */
      float sides = 2 * bin == SM_WINDOW ? 1 : 2;
      sm_tensor_write(&spectrum, 2 * bin <= SM_WINDOW ? bin : SM_WINDOW - bin, &power, 1, 0, sides * density, 0);
    }
  }
}

#elif SM_TRACKS_RATE

void sm_prepare_spectrum(sm_model *model, const float *window, sm_scaling scaling) {
  (void)window;
  (void)scaling;
  const sm_tensor input = sm_model_input(model, 0);
  sm_motion_write(&model->spectra, &input);
}

#else

void sm_prepare_spectrum(sm_model *model, const float *window, sm_scaling scaling) {
  (void)model;
  (void)window;
  (void)scaling;
}

#endif

void sm_prepare_window(sm_model *model, const float *window, uint32_t stride) {
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++, window += stride) {
    sm_prepare_spectrum(model, window, sm_prepare_channel(model, window, channel));
  }
}
