#include "support.h"

static int32_t low_half(int32_t packed) {
  return (int8_t)(packed & 0xFF);
}

static int32_t high_half(int32_t packed) {
  return (packed - low_half(packed)) / (1 << SM_FIELD_BITS);
}

void sm_fir_row_add_s8_plain(const int32_t *samples, const int32_t *taps, int32_t *sums, int32_t blocks,
                             int32_t steps) {
  for (int32_t t = 0; 1 + t < 6 * blocks; t++) {
    int32_t sum = SM_FIELD_OFFSET;
    for (int32_t k = 0; k < 4 * steps; k++) {
      const int32_t sample = (t + k) % 2 ? high_half(samples[(t + k) / 2]) : low_half(samples[(t + k) / 2]);
      sum += sample * (k % 2 ? low_half(taps[k / 2]) : high_half(taps[k / 2]));
    }
    sums[1 + t] += sum;
  }
}

void sm_fir_row_s8_plain(const int32_t *samples, const int32_t *taps, int32_t *sums, int32_t blocks, int32_t steps) {
  for (int32_t i = 0; i < 6 * blocks; i++) {
    sums[i] = 0;
  }
  sm_fir_row_add_s8_plain(samples, taps, sums, blocks, steps);
}

void sm_dot_rows_s8_plain(const int8_t *rows, const int8_t *weights, int32_t *sums, int32_t quads, int32_t stride,
                          int32_t words) {
  for (int32_t i = 0; i < 4 * quads; i++) {
    sums[i] = 0;
    for (int32_t k = 0; k < 4 * words; k++) {
      sums[i] += rows[i * stride + k] * weights[k];
    }
  }
}

void sm_dot_block_s8_plain(const int16_t *patches, const int8_t *weights, int32_t *sums, int32_t pairs, int32_t steps) {
  for (int32_t i = 0; i < 8 * pairs; i++) {
    const int8_t *filter = weights + i / 8 * 16 * steps;
    sums[i] = 0;
    for (int32_t k = 0; k < 8 * steps; k++) {
      const int32_t first = filter[2 * k];
      const int32_t second = filter[2 * k + 1] + (first < 0);
      sums[i] += patches[k / 2 * 8 + i % 4 * 2 + k % 2] * (i / 4 % 2 ? second : first);
    }
  }
}

void sm_relu_block_s8_plain(const int16_t *patches, const int8_t *weights, int8_t *out, int32_t pairs, int32_t steps,
                            const void *scalings) {
  const sm_range range = {-128, -128, 127};
  for (int32_t pair = 0; pair < pairs; pair++) {
    int32_t sums[8];
    sm_dot_block_s8_plain(patches, weights + 16 * steps * pair, sums, 1, steps);
    for (int32_t i = 0; i < 8; i++) {
      const int32_t filter = 2 * pair + i / 4;
      out[2 * pairs * (i % 4) + filter] = sm_requantise(sums[i], (const sm_scaling *)scalings + filter, &range);
    }
  }
}

void sm_weigh_rows_s8_plain(const int8_t *rows, const int16_t *weights, int32_t *sums, int32_t quads, int32_t stride,
                            int32_t pairs) {
  for (int32_t t = 0; t < 4 * quads; t++) {
    sums[t] = 0;
    for (int32_t r = 0; r < 2 * pairs; r++) {
      sums[t] += rows[r * stride + t] * weights[r];
    }
  }
}

void sm_fir_row_add_f32_plain(const float *samples, const float *taps, float *sums, int32_t blocks, int32_t steps) {
  for (int32_t t = 0; t < 8 * blocks; t++) {
    for (int32_t k = 0; k < 4 * steps; k++) {
      sums[t] += samples[t + k] * taps[k];
    }
  }
}

static void weigh_rows(sm_floats rows, const float *terms, float *sums, int32_t blocks, int32_t stride, int32_t count) {
  for (int32_t t = 0; t < 8 * blocks; t++) {
    sums[t] = terms[0];
    for (int32_t r = 0; r < count; r++) {
      sums[t] += sm_product(sm_float_at(rows, r * stride + t), terms[1 + r]);
    }
  }
}

void sm_weigh_rows_f32_plain(const float *rows, const float *terms, float *sums, int32_t blocks, int32_t stride,
                             int32_t count) {
  weigh_rows((sm_floats){rows, false}, terms, sums, blocks, stride, count);
}

void sm_weigh_rows_f16_plain(const uint16_t *rows, const float *terms, float *sums, int32_t blocks, int32_t stride,
                             int32_t count) {
  weigh_rows((sm_floats){rows, true}, terms, sums, blocks, stride, count);
}

void sm_read_row_f32_plain(const float *values, int32_t stride, float *out, int32_t count) {
  for (int32_t i = 0; i < count; i++) {
    out[i] = values[i * stride];
  }
}

void sm_read_row_f16_plain(const uint16_t *values, int32_t stride, float *out, int32_t count) {
  for (int32_t i = 0; i < count; i++) {
    out[i] = sm_half_to_float(values[i * stride]);
  }
}
