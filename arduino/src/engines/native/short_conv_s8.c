/* A convolution over the few positions of a streaming step, in one row, whose filters the exporter has packed. */
#include "folding.h"

static __attribute__((noinline)) void widen_patch(const int8_t *patch, int32_t steps, int16_t *to) {
  for (; steps > 0; steps--, patch += 8, to += 32) {
    const uint32_t first = SM_WORD(patch);
    const uint32_t second = SM_WORD(patch + 4);
    SM_WORD(to) = sm_even_bytes(first);
    SM_WORD(to + 8) = sm_odd_bytes(first);
    SM_WORD(to + 16) = sm_even_bytes(second);
    SM_WORD(to + 24) = sm_odd_bytes(second);
  }
}

/* The same for four patches that lie `apart` bytes from each other. */
static __attribute__((noinline)) void widen_four(const int8_t *patch, int32_t apart, int32_t steps, int16_t *to) {
  const int32_t thrice = 3 * apart;
#define WIDEN_WORDS(to)                      \
  do {                                       \
    uint32_t a = SM_WORD(patch);             \
    uint32_t b = SM_WORD(patch + apart);     \
    uint32_t c = SM_WORD(patch + 2 * apart); \
    uint32_t d = SM_WORD(patch + thrice);    \
    SM_TOGETHER(a, b, c, d);                 \
    SM_WORD(to) = sm_even_bytes(a);          \
    SM_WORD(to + 8) = sm_odd_bytes(a);       \
    SM_WORD(to + 2) = sm_even_bytes(b);      \
    SM_WORD(to + 10) = sm_odd_bytes(b);      \
    SM_WORD(to + 4) = sm_even_bytes(c);      \
    SM_WORD(to + 12) = sm_odd_bytes(c);      \
    SM_WORD(to + 6) = sm_even_bytes(d);      \
    SM_WORD(to + 14) = sm_odd_bytes(d);      \
    patch += 4;                              \
  } while (0)
  const int16_t *const end = to + 32 * steps;
  do {
    WIDEN_WORDS(to);
    WIDEN_WORDS(to + 16);
  } while ((to += 32) != end);
}

/* Widens the patches of `count` positions, and fills the rest of the four so that no sum overflows. Four patches that
 * meet no padding need no copy, if they are dilated only where each tap's channels are whole steps. */
static void widen_block(const sm_conv_s8_params *params, int32_t time, int32_t count, int32_t steps, const int8_t *in,
                        int16_t *patches) {
  const sm_geometry *geometry = &params->geometry;
  const sm_slide along = geometry->time;
  const int32_t channels = geometry->in.channels;
  const int32_t apart = along.stride * channels;
  const int32_t length = geometry->in.time;
  const int32_t first = time * along.stride - along.pad;
  const int32_t last = first + 3 * along.stride;
  if (count == 4 && first >= 0 && geometry->height.kernel == 1 && geometry->height.pad == 0) {
    if (along.dilation == 1 && last * channels + 8 * steps <= length * channels) {
      widen_four(in + first * channels, apart, steps, patches);
      return;
    }
    if (channels % 8 == 0 && last + (along.kernel - 1) * along.dilation < length) {
      for (int32_t tap = 0; tap < along.kernel; tap++, patches += 4 * channels) {
        widen_four(in + (first + tap * along.dilation) * channels, apart, channels >> 3, patches);
      }
      return;
    }
  }
  int8_t *copy = (int8_t *)(patches + 32 * steps);
  for (int32_t i = 0; i < 4; i++) {
    const int8_t *in_place = sm_patches_in_place(geometry, 0, time + i, 1, 8 * steps, in);
    if (i < count && !in_place) {
      sm_copy_patch(geometry, 0, time + i, in, channels, channels, params->pad_value, copy);
    }
    widen_patch(in_place ? in_place : copy, steps, patches + 2 * i);
  }
}

/* Four patches are widened once, for all filters. Scratch: their sums, those patches, and one patch as bytes. */
void sm_short_conv_s8(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch) {
  const sm_geometry *geometry = &params->geometry;
  const int32_t outputs = geometry->out.channels;
  const int32_t pairs = sm_groups_of(outputs, 2);
  const int32_t times = geometry->out.time;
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
  const int32_t outputs = params->geometry.out.channels;
  const int32_t times = params->geometry.out.time;
  const int32_t steps = sm_groups_of(sm_patch_length(&params->geometry), 8);
  for (int32_t time = 0; time < times; time += 4, out += 4 * outputs) {
    widen_block(params, time, 4, steps, in, scratch);
    SM_ROW(sm_relu_block_s8)(scratch, params->weights, out, outputs / 2, steps, params->scalings);
  }
}
