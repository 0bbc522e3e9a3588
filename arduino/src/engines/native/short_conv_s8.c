/* A convolution over the few positions of a streaming step, in one row, whose filters the exporter has packed. */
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

/* Widens the patches of `count` positions, and fills the rest of the four so that no sum overflows. */
static void widen_block(const sm_conv_s8_params *params, int32_t time, int32_t count, int32_t steps, const int8_t *in,
                        int16_t *patches) {
  const sm_geometry *geometry = &params->geometry;
  const int32_t channels = geometry->in.channels, apart = geometry->time.stride * channels;
  const int8_t *in_place = sm_patches_in_place(geometry, 0, time, count, 8 * steps, in);
  int8_t *copy = (int8_t *)(patches + 32 * steps);
  for (int32_t i = 0; i < count; i++) {
    if (in_place) {
      widen_patch(in_place + i * apart, steps, patches + 2 * i);
    } else if (!widen_by_tap(geometry, time + i, in, patches + 2 * i)) {
      sm_copy_patch(geometry, 0, time + i, in, channels, channels, params->pad_value, copy);
      widen_patch(copy, steps, patches + 2 * i);
    }
  }
  for (int32_t i = count; i < 4; i++) widen_patch(copy, steps, patches + 2 * i);
}

/* Four patches are widened once, for all filters. Scratch: their sums, those patches, and one patch as bytes. */
void sm_short_conv_s8(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch) {
  const sm_geometry *geometry = &params->geometry;
  const int32_t outputs = geometry->out.channels, pairs = sm_groups_of(outputs, 2), times = geometry->out.time;
  const int32_t steps = sm_groups_of(sm_patch_length(geometry), 8);
  int32_t *sums = scratch;
  int16_t *patches = (int16_t *)(sums + 8 * pairs);
  for (int32_t time = 0; time < times; time += 4) {
    const int32_t count = sm_min(4, times - time);
    widen_block(params, time, count, steps, in, patches);
    SM_ROW(sm_dot_block_s8)(patches, params->weights, sums, pairs, steps);
    for (int32_t i = 0; i < outputs; i++) {
      sm_requantise_row(sums + 4 * i, count, &params->scalings[i], &params->range, out + time * outputs + i, outputs);
    }
  }
}

void sm_short_relu_s8(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch) {
  const int32_t outputs = params->geometry.out.channels, times = params->geometry.out.time;
  const int32_t steps = sm_groups_of(sm_patch_length(&params->geometry), 8);
  for (int32_t time = 0; time < times; time += 4, out += 4 * outputs) {
    widen_block(params, time, 4, steps, in, scratch);
    SM_ROW(sm_relu_block_s8)(scratch, params->weights, out, outputs / 2, steps, params->scalings);
  }
}
