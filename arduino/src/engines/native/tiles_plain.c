#include "halves.h"

static int32_t low_field(int32_t packed) {
  return (int8_t)(packed & 0xFF);
}

static int32_t high_field(int32_t packed) {
  return (packed - low_field(packed)) / (1 << SM_FIELD_BITS);
}

static int8_t finished(int32_t sum, const sm_folded *scaling, int32_t finish) {
  const int32_t value = (int32_t)((uint32_t)sum * (uint32_t)scaling->gain + (uint32_t)scaling->bias);
  const int32_t nudge = scaling->nudge - (finish == SM_FINISH_LINEAR && value < 0 ? scaling->gain / 2 : 0);
  const int32_t scaled = (int32_t)(((int64_t)value * scaling->multiplier) >> 32) + nudge;
  return (int8_t)sm_min(sm_max(scaled >> SM_FOLDED_BITS, -128), 127);
}

void sm_pack_runs_s8_plain(const int8_t *from, int32_t *packed, const sm_runs *runs) {
  for (int32_t i = 0; i < runs->count; i++) {
    const int8_t *run = from + i * runs->step;
    for (int32_t k = 0; k < runs->length; k++) {
      *packed++ = run[k] + run[k + runs->offsets[0]] * (1 << SM_FIELD_BITS);
      *packed++ = run[k + runs->offsets[1]] + run[k + runs->offsets[2]] * (1 << SM_FIELD_BITS);
    }
  }
}

void sm_pack_patches_s8_plain(const int8_t *from, int32_t *packed, const sm_runs *runs) {
  const sm_runs four = {{runs->offsets[0], runs->offsets[0], runs->offsets[2]}, runs->length, runs->step, runs->count};
  sm_pack_runs_s8_plain(from, packed, &four);
}

void sm_product_tiles_s8_plain(const sm_product_tiles *job, const sm_folded *four_scalings) {
  const int32_t tile_words = 2 * job->taps + (job->finish >= SM_FINISH_STORE ? job->skipped_bytes / 4 : 0);
  for (int32_t position = 0; position < 3 * job->tiles; position++) {
    const int32_t *patch = job->patches + position / 3 * tile_words + (position % 3 > 0);
    int32_t sums[4] = {SM_TILE_OFFSET, SM_TILE_OFFSET, SM_TILE_OFFSET, SM_TILE_OFFSET};
    for (int32_t k = 0; k < 2 * job->taps; k += 2) {
      const int32_t value = position % 3 == 2 ? high_field(patch[k]) : low_field(patch[k]);
      sums[0] += value * low_field(job->filters[k]);
      sums[1] += value * high_field(job->filters[k]);
      sums[2] += value * low_field(job->filters[k + 1]);
      sums[3] += value * high_field(job->filters[k + 1]);
    }
    for (int32_t channel = 0; channel < 4; channel++) {
      if (job->finish >= SM_FINISH_STORE) {
        int32_t *kept = (int32_t *)job->out + 3 * SM_MOST_TILES * channel + position;
        *kept = sums[channel] + (job->finish == SM_FINISH_ADD ? *kept : 0);
      } else {
        int8_t *out = (int8_t *)job->out + position * job->out_step;
        out[channel] = finished(sums[channel], &four_scalings[channel], job->finish);
      }
    }
  }
}

void sm_split_planes_s8_plain(const int8_t *from, int16_t *planes, const sm_planes *job) {
  const int32_t samples = job->lead + 2 * job->pairs + job->tail;
  for (int32_t channel = 0; channel < 4; channel++) {
    for (int32_t row = 0; row < job->rows; row++) {
      int16_t *to = planes + (channel * job->plane_bytes + row * job->plane_row_step) / 2;
      if (job->lead) {
        *to++ = (int8_t)job->padding;
      }
      for (int32_t i = 0; i < samples; i++) {
        *to++ = from[row * job->row_step + i * job->column_step + channel];
      }
      if (job->tail) {
        *to = (int8_t)job->padding;
      }
    }
  }
}

static void plane_tiles(const sm_plane_tiles *job, const sm_folded *scaling, int32_t stride) {
  int32_t place = 0;
  for (int32_t tile = 0; tile < job->tiles; tile++, place += job->sample_step / 2) {
    int32_t sums[6] = {0, 0, 0, 0, 0, 0};
    int32_t advance = 0;
    for (const uint32_t *step = job->steps; advance >= 0; step += sizeof(sm_tap_step) / 4, place += advance / 2) {
      const int32_t low = (int16_t)step[4];
      const int32_t high = (int16_t)(step[4] >> 16);
      for (int32_t i = 0; i < job->count; i++) {
        const int16_t *x = job->samples + place + i * stride;
        sums[i] += x[0] * (int16_t)step[0] + x[1] * (int16_t)(step[0] >> 16);
        sums[i] += stride == 1 ? x[2] * high : x[2] * low + x[3] * high;
      }
      advance = (int32_t)step[8];
    }
    for (int32_t i = 0; i < job->count; i++) {
      void *to = (int8_t *)job->out + tile * job->out_tile_step + i * job->out_step;
      if (job->finish == SM_FINISH_STORE) {
        *(int32_t *)to = sums[i];
      } else if (job->finish >= SM_FINISH_INT16) {
        const int32_t level = sm_scale_sum(sums[i] + scaling->bias, scaling->multiplier);
        *(int16_t *)to = (int16_t)sm_saturate_s16(job->finish == SM_FINISH_INT16 + SM_FINISH_RELU, level);
      } else {
        *(int8_t *)to = finished(sums[i], scaling, job->finish);
      }
    }
  }
}

void sm_plane_tiles_s8_plain(const sm_plane_tiles *job, const sm_folded *scaling) {
  plane_tiles(job, scaling, 1);
}

void sm_strided_plane_tiles_s8_plain(const sm_plane_tiles *job, const sm_folded *scaling) {
  plane_tiles(job, scaling, 2);
}

static void tiles_3x3(const sm_3x3_tiles *job, const sm_3x3_filter *filter, int32_t stride) {
  for (int32_t channel = 0; channel < 4; channel++, filter++) {
    const int16_t *plane = job->samples + channel * job->plane_bytes / 2;
    for (int32_t row = 0; row < job->rows; row++) {
      for (int32_t column = 0; column < job->count; column++) {
        const int16_t *x = plane + stride * (row * SM_3X3_PITCH + column);
        int32_t sum = filter->bias;
        for (int32_t i = 0; i < 3; i++, x += SM_3X3_PITCH) {
          const uint32_t *pairs = filter->taps[i];
          sum += x[0] * (int16_t)pairs[0] + x[1] * (int16_t)pairs[1] + x[2] * (int16_t)(pairs[1] >> 16);
        }
        const int32_t scaled = (int32_t)(((int64_t)sum * filter->multiplier) >> 32) + filter->nudge;
        const int32_t level = sm_min(sm_max(scaled >> filter->shift, -128), 127);
        job->out[row * job->out_row_step + column * job->out_step + channel] = (int8_t)level;
      }
    }
  }
}

void sm_3x3_tiles_s8_plain(const sm_3x3_tiles *job, const sm_3x3_filter *four_filters) {
  tiles_3x3(job, four_filters, 1);
}

void sm_strided_3x3_tiles_s8_plain(const sm_3x3_tiles *job, const sm_3x3_filter *four_filters) {
  tiles_3x3(job, four_filters, 2);
}

void sm_dense_blocks_s8_plain(const int16_t *inputs, const int32_t *filters, int32_t *sums, int32_t blocks,
                              int32_t steps) {
  for (; blocks > 0; blocks--, filters += 8 + 8 * steps) {
    for (int32_t pair = 0; pair < 4; pair++, sums += 2) {
      sums[0] = filters[2 * pair];
      sums[1] = (int32_t)((uint32_t)filters[2 * pair + 1] - (uint32_t)sums[0]) >> 8;
      for (int32_t k = 0; k < 4 * steps; k++) {
        const int32_t both = (int16_t)(filters[8 + k / 2 * 4 + pair] >> (k % 2 * 16));
        const int32_t first = low_field(both);
        sums[0] += inputs[k] * first;
        sums[1] += inputs[k] * ((both - first) / 256);
      }
    }
  }
}

void sm_dense_rows_s8_plain(const int8_t *rows, const int16_t *inputs, int32_t *sums, int32_t quads, int32_t stride,
                            int32_t words) {
  for (int32_t i = 0; i < 4 * quads; i++) {
    sums[i] = 0;
    for (int32_t k = 0; k < 4 * words; k++) {
      sums[i] += rows[i * stride + k] * inputs[k / 4 * 4 + k % 2 * 2 + k / 2 % 2];
    }
  }
}
