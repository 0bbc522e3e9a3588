#include "halves.h"

void sm_product_block_s16_plain(const sm_product_block *job) {
  for (int32_t filter = 0; filter < 2 * job->pairs; filter++) {
    const int32_t second = filter % 2;
    const int32_t *pair = job->filters + filter / 2 * (job->steps + 4);
    const int8_t *weights = (const int8_t *)(pair + 2) + second;
    for (int32_t patch = 0; patch < 4; patch++) {
      int32_t sum = pair[second];
      for (int32_t k = 0; k < 2 * job->steps; k++) {
        sum += job->patches[k / 2 * 8 + 2 * patch + k % 2] * weights[2 * k];
      }
      const int32_t level = sm_saturate_s16(job->relu, sm_scale_sum(sum, pair[2 + job->steps + second]));
      job->out[2 * job->pairs * patch + filter] = (int16_t)level;
    }
  }
}

void sm_fir_row_add_s16_plain(const int16_t *samples, const int16_t *taps, int32_t *sums, int32_t blocks,
                              int32_t steps) {
  for (int32_t t = 0; t < 6 * blocks; t++) {
    for (int32_t k = 0; k < 2 * steps; k++) {
      sums[t] += samples[t + k] * taps[k / 2 * 4 + k % 2];
    }
  }
}

void sm_fir_row_s16_plain(const int16_t *samples, const int16_t *taps, int32_t *sums, int32_t blocks, int32_t steps) {
  sm_fill(sums, 24 * blocks, 0);
  sm_fir_row_add_s16_plain(samples, taps, sums, blocks, steps);
}

void sm_weigh_rows_s16_plain(const int16_t *rows, const int16_t *weights, int32_t *sums, int32_t blocks, int32_t stride,
                             int32_t count) {
  for (int32_t t = 0; t < 6 * blocks; t++) {
    sums[t] = 0;
    for (int32_t r = 0; r < count; r++) {
      sums[t] += rows[r * stride + t] * weights[r];
    }
  }
}
