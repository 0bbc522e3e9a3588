/* A depthwise convolution with one or two positions, four channels at a time, on the values where they lie. */
#include "folding.h"

static __attribute__((noinline)) void add_products(const int8_t *values, const int8_t *weights, int32_t count,
                                                   int32_t value_step, int32_t weight_step, int32_t *sums) {
  int32_t a = sums[0];
  int32_t b = sums[1];
  int32_t c = sums[2];
  int32_t d = sums[3];
  for (int32_t i = 0, j = 0, end = count * value_step; i < end; i += value_step, j += weight_step) {
    const uint32_t x = SM_WORD(values + i);
    const uint32_t w = SM_WORD(weights + j);
    const uint32_t x_even = sm_even_bytes(x);
    const uint32_t w_even = sm_even_bytes(w);
    a += (int16_t)x_even * (int16_t)w_even;
    c += ((int32_t)x_even >> 16) * ((int32_t)w_even >> 16);
    const uint32_t x_odd = sm_odd_bytes(x);
    const uint32_t w_odd = sm_odd_bytes(w);
    b += (int16_t)x_odd * (int16_t)w_odd;
    d += ((int32_t)x_odd >> 16) * ((int32_t)w_odd >> 16);
  }
  sums[0] = a;
  sums[1] = b;
  sums[2] = c;
  sums[3] = d;
}

void sm_direct_depthwise(const sm_conv_s8_params *params, const int8_t *in, int8_t *out) {
  const sm_geometry *geometry = &params->geometry;
  const sm_slide *down = &geometry->height;
  const sm_slide *along = &geometry->time;
  const int32_t channels = geometry->in.channels;
  const int32_t value_step = along->dilation * channels;
  const uint32_t padding = sm_in_each_byte(params->pad_value);
  for (int32_t position = 0; position < geometry->out.height * geometry->out.time; position++, out += channels) {
    const int32_t top = position / geometry->out.time * down->stride - down->pad;
    const int32_t left = position % geometry->out.time * along->stride - along->pad;
    const sm_span inner = sm_steps_inside(left, along->dilation, along->kernel, geometry->in.time);
    for (int32_t next = 0; next < channels; next += 4) {
      const int32_t first = sm_min(next, channels - 4);
      int32_t sums[4] = {0, 0, 0, 0};
      for (int32_t row = 0, y = top; row < down->kernel; row++, y += down->dilation) {
        const int8_t *weights = params->weights + row * along->kernel * channels + first;
        const int32_t count = y >= 0 && y < geometry->in.height ? inner.stop - inner.start : 0;
        const int32_t start = (y * geometry->in.time + left + inner.start * along->dilation) * channels + first;
        if (count) {
          add_products(in + start, weights + inner.start * channels, count, value_step, channels, sums);
        }
        for (int32_t tap = 0; count < along->kernel && tap < along->kernel; tap++) {
          if (count && tap >= inner.start && tap < inner.stop) {
            continue;
          }
          add_products((const int8_t *)&padding, weights + tap * channels, 1, 1, 0, sums);
        }
      }
      for (int32_t i = 0; i < 4; i++) {
        out[first + i] = sm_requantise(sums[i], &params->scalings[first + i], &params->range);
      }
    }
  }
}
