/* A convolution over the few positions of a streaming step, whose filters the exporter has packed. */
#include "folding.h"

static __attribute__((noinline)) void widen_patch(const int8_t *patch, int32_t steps, int16_t *to) {
  for (; steps > 0; steps--, patch += 8, to += 32) {
    const uint32_t first = SM_WORD(patch), second = SM_WORD(patch + 4);
    SM_WORD(to) = sm_even_bytes(first), SM_WORD(to + 8) = sm_odd_bytes(first);
    SM_WORD(to + 16) = sm_even_bytes(second), SM_WORD(to + 24) = sm_odd_bytes(second);
  }
}

/* A dilated patch needs no copy if it meets no padding, and each tap's channels are whole steps. */
static bool widen_by_tap(const sm_geometry *geometry, int32_t time, const int8_t *in, int16_t *to) {
  const sm_slide *along = &geometry->time;
  const int32_t channels = geometry->in.channels, first = time * along->stride - along->pad;
  const int32_t last = first + (along->kernel - 1) * along->dilation;
  const bool one_row = geometry->in.height == 1 && geometry->out.height == 1 && geometry->height.kernel == 1;
  if (!one_row || geometry->height.pad || channels % 8 || first < 0 || last >= geometry->in.time) return false;
  for (int32_t tap = first; tap <= last; tap += along->dilation, to += 4 * channels) {
    widen_patch(in + tap * channels, channels / 8, to);
  }
  return true;
}

/* For a ReLU whose zero is the lowest step, where it does not matter how negative sums round. Stops at the first
   channel that needs a left shift, and returns how many are done. */
static __attribute__((noinline)) int32_t requantise_relu_block(const sm_scaling *scaling, const int32_t *sums,
                                                               int32_t outputs, int8_t *out) {
  const int32_t *const end = sums + 4 * outputs;
  for (; sums < end && scaling->shift < 0; scaling++, sums += 4, out++) {
    const int32_t bias = scaling->bias, multiplier = scaling->multiplier, all_but_one = ~scaling->shift;
    const int32_t a = sums[0], b = sums[1], c = sums[2], d = sums[3];
#define RELU(sum) (int8_t) sm_halve_signed((sm_multiply((sum) + bias, multiplier) >> all_but_one) - 255)
    out[0] = RELU(a), out[outputs] = RELU(b), out[2 * outputs] = RELU(c), out[3 * outputs] = RELU(d);
  }
  return outputs - (int32_t)(end - sums) / 4;
}

/* Four sums of each channel, of which `count` are wanted. */
static void requantise_block(const sm_conv_s8_params *params, const int32_t *sums, int32_t count, int8_t *out) {
  const int32_t outputs = params->geometry.out.channels;
  const bool is_relu = count == 4 && params->range.zero_point == -128 && params->range.high == 127;
  for (int32_t i = is_relu ? requantise_relu_block(params->scalings, sums, outputs, out) : 0; i < outputs; i++) {
    sm_requantise_row(sums + 4 * i, count, &params->scalings[i], &params->range, out + i, outputs);
  }
}

/* Four patches are widened once, for all filters. Scratch: their sums, those patches, and one patch as bytes. */
void sm_short_conv_s8(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch) {
  const sm_geometry *geometry = &params->geometry;
  const int32_t channels = geometry->in.channels, pairs = sm_groups_of(geometry->out.channels, 2);
  const int32_t steps = sm_groups_of(geometry->height.kernel * geometry->time.kernel * channels, 8);
  int32_t *sums = scratch;
  int16_t *patches = (int16_t *)(sums + 8 * pairs);
  int8_t *copy = (int8_t *)(patches + 32 * steps);
  for (int32_t row = 0; row < geometry->out.height; row++) {
    for (int32_t time = 0, count; time < geometry->out.time; time += count, out += count * geometry->out.channels) {
      count = sm_min(4, geometry->out.time - time);
      const int8_t *in_place = sm_patches_in_place(geometry, row, time, count, 8 * steps, in);
      for (int32_t i = 0; i < count; i++) {
        if (in_place) {
          widen_patch(in_place + i * geometry->time.stride * channels, steps, patches + 2 * i);
        } else if (!widen_by_tap(geometry, time + i, in, patches + 2 * i)) {
          sm_copy_patch(geometry, row, time + i, in, channels, channels, params->pad_value, copy);
          widen_patch(copy, steps, patches + 2 * i);
        }
      }
      for (int32_t i = count; i < 4; i++) widen_patch(copy, steps, patches + 2 * i); /* so that no sum overflows */
      SM_ROW(sm_dot_block_s8)(patches, params->weights, sums, pairs, steps);
      requantise_block(params, sums, count, out);
    }
  }
}
