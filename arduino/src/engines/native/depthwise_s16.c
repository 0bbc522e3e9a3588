/* Depthwise convolutions on int16 values. */
#include "halves.h"

static __attribute__((noinline)) void split_four(const int16_t *from, int32_t step, int32_t columns,
                                                 int32_t plane_samples, int16_t *first) {
  int16_t *second = first + plane_samples;
  int16_t *third = second + plane_samples;
  int16_t *fourth = third + plane_samples;
  const int16_t *const end = first + columns;
  do {
    const uint32_t low = SM_WORD(from);
    const uint32_t high = SM_WORD(from + 2);
    from += step;
    *first++ = (int16_t)low;
    *second++ = (int16_t)(low >> 16);
    *third++ = (int16_t)high;
    *fourth++ = (int16_t)(high >> 16);
  } while (first != end);
}

static void split(const void *in, const sm_planes *job, int32_t columns, int32_t channels, int16_t *planes) {
  const int32_t step = job->column_step >> 1;
  const int32_t plane_samples = job->plane_bytes >> 1;
  for (int32_t row = 0; row < job->rows; row++) {
    const int16_t *from = (const int16_t *)in + row * (job->row_step >> 1);
    int16_t *to = planes + row * (job->plane_row_step >> 1);
    if (channels == 4) {
      split_four(from, step, columns, plane_samples, to);
      continue;
    }
    for (int32_t channel = 0; channel < channels; channel++) {
      sm_read_halves(from + channel, step, columns, to + channel * plane_samples);
    }
  }
}

/* The int8 kernel's planes and tiles are int16 already, so only the way in and the way out differ. */
void sm_depthwise_s16(const sm_depthwise_s16_params *params, const int16_t *in, int16_t *out, void *scratch) {
  sm_depthwise_by_planes(params, split, in, out, scratch);
  sm_lower_to_range(&params->range, sm_values_in(&params->geometry.out), out);
}

static __attribute__((noinline)) int64_t add_products(int64_t sum, const int16_t *values, int32_t value_step,
                                                      const int8_t *weights, int32_t weight_step, int32_t count) {
  for (int32_t i = 0, j = 0, end = count * value_step; i != end; i += value_step, j += weight_step) {
    sum += values[i] * weights[j];
  }
  return sum;
}

void sm_direct_depthwise_s16(const sm_depthwise_s16_params *params, const int16_t *in, int16_t *out) {
  const sm_geometry *geometry = &params->geometry;
  const sm_slide *down = &geometry->height;
  const sm_slide *along = &geometry->time;
  const int32_t channels = geometry->in.channels;
  const int32_t outputs = geometry->out.channels;
  for (int32_t position = 0; position < geometry->out.height * geometry->out.time; position++) {
    const int32_t top = position / geometry->out.time * down->stride - down->pad;
    const int32_t left = position % geometry->out.time * along->stride - along->pad;
    sm_span rows = sm_steps_inside(top, down->dilation, down->kernel, geometry->in.height);
    const sm_span taps = sm_steps_inside(left, along->dilation, along->kernel, geometry->in.time);
    int32_t count = taps.stop - taps.start;
    if (count == along->kernel && count == geometry->in.time && down->dilation == 1 && rows.start < rows.stop) {
      /* Whole rows follow one another, in the input and in the weights. */
      count *= rows.stop - rows.start;
      rows.stop = rows.start + 1;
    }
    for (int32_t channel = 0; channel < outputs; channel++) {
      int64_t sum = params->scalings[channel].bias;
      for (int32_t row = rows.start; row < rows.stop && count > 0; row++) {
        const int32_t start = (top + row * down->dilation) * geometry->in.time + left + taps.start * along->dilation;
        const int16_t *values = in + start * channels + channel / (outputs / channels);
        const int8_t *weights = params->weights + (row * along->kernel + taps.start) * outputs + channel;
        sum = add_products(sum, values, along->dilation * channels, weights, outputs, count);
      }
      *out++ = sm_requantise_long(sum, params->scalings[channel].multiplier, &params->range);
    }
  }
}
