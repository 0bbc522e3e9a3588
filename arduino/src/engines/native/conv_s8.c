/* Each convolution sums one output channel over a tile of positions, then requantises that row. */
#include "support.h"

void sm_requantise_row(const int32_t *sums, int32_t count, const sm_scaling *scaling, const sm_range *range,
                       int8_t *out, int32_t stride) {
  if (scaling->shift >= 0 || range->low != -128 || range->high != 127) {
    for (int32_t i = 0; i < count; i++) out[i * stride] = sm_requantise(sums[i], scaling, range);
    return;
  }
  const int32_t bias = scaling->bias, multiplier = scaling->multiplier;
  const int32_t all_but_one = -scaling->shift - 1, nudge = 1 + 2 * range->zero_point;
  int32_t scaled;
#define SCALE(i) \
  (scaled = sm_multiply(sums[i] + bias, multiplier), sm_halve_signed(((scaled + (scaled >> 31)) >> all_but_one) + nudge))
  if (stride == 1) {
#define BODY(i) out[i] = (int8_t)SCALE(i)
#define ADVANCE(n) sums += n, out += n
    SM_UNROLLED(count, BODY, ADVANCE);
#undef BODY
#undef ADVANCE
  } else {
#define BODY(i) *out = (int8_t)SCALE(i), out += stride
#define ADVANCE(n) sums += n
    SM_UNROLLED(count, BODY, ADVANCE);
  }
}

/* The tile's patches where they already lie side by side in the input, or NULL. */
static const int8_t *patches_in_place(const sm_geometry *geometry, int32_t row, int32_t time, int32_t positions,
                                      int32_t patch_bytes, const int8_t *in) {
  const sm_slide *along = &geometry->time;
  const int32_t y = row * geometry->height.stride - geometry->height.pad, channels = geometry->in.channels;
  const int32_t first = time * along->stride - along->pad, last = first + (positions - 1) * along->stride;
  if (geometry->height.kernel > 1 || along->dilation > 1 || y < 0 || y >= geometry->in.height) return 0;
  if (first < 0 || last * channels + patch_bytes > geometry->in.time * channels) return 0;
  return in + (y * geometry->in.time + first) * channels;
}

/* Scratch: `tile` sums, then `tile` patches. */
void sm_conv_s8(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch) {
  const sm_geometry *geometry = &params->geometry;
  const int32_t channels = geometry->in.channels, outputs = geometry->out.channels;
  const int32_t words = sm_groups_of(geometry->height.kernel * geometry->time.kernel * channels, 4);
  int32_t *sums = scratch;
  int8_t *copies = (int8_t *)(sums + params->tile);
  for (int32_t row = 0; row < geometry->out.height; row++) {
    for (int32_t time = 0, count; time < geometry->out.time; time += count, out += count * outputs) {
      /* Near an edge the tile shrinks to four positions, so that few patches are copied. */
      const bool contiguous = geometry->height.kernel == 1 && geometry->time.dilation == 1;
      int32_t quads = sm_groups_of(sm_min(params->tile, geometry->out.time - time), 4);
      const int8_t *patches = patches_in_place(geometry, row, time, 4 * quads, 4 * words, in);
      while (contiguous && !patches && quads > 1) {
        quads /= 2;
        patches = patches_in_place(geometry, row, time, 4 * quads, 4 * words, in);
      }
      count = sm_min(4 * quads, geometry->out.time - time);
      const int32_t stride = patches ? geometry->time.stride * channels : 4 * words;
      for (int32_t i = 0; !patches && i < count; i++) {
        sm_copy_patch(geometry, row, time + i, in, channels, channels, params->pad_value, copies + i * stride);
      }
      for (int32_t channel = 0; channel < outputs; channel++) {
        const int8_t *weights = params->weights + 4 * words * channel;
        SM_ROW(sm_dot_rows_s8)(patches ? patches : copies, weights, sums, quads, stride, words);
        sm_requantise_row(sums, count, &params->scalings[channel], &params->range, out + channel, outputs);
      }
    }
  }
}

/* Bytes 0 and 2 of a word as two int16 values, or with a `shift` of 8, bytes 1 and 3. */
#if SM_TUNED
#define WIDEN(word, shift, pair) __asm__("sxtb16 %0, %1, ror #" #shift : "=r"(pair) : "r"(word))
#else
#define WIDEN(word, shift, pair) \
  ((pair) = (uint16_t)(int8_t)((word) >> (shift)) | (uint32_t)(uint16_t)(int8_t)((word) >> (16 + (shift))) << 16)
#endif

static __attribute__((noinline)) void widen_patch(const int8_t *patch, int32_t steps, int16_t *to) {
  for (; steps > 0; steps--, patch += 8, to += 32) {
    const uint32_t first = SM_WORD(patch), second = SM_WORD(patch + 4);
    uint32_t pair;
    WIDEN(first, 0, pair);
    SM_WORD(to) = pair;
    WIDEN(first, 8, pair);
    SM_WORD(to + 8) = pair;
    WIDEN(second, 0, pair);
    SM_WORD(to + 16) = pair;
    WIDEN(second, 8, pair);
    SM_WORD(to + 24) = pair;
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
      const int8_t *in_place = patches_in_place(geometry, row, time, count, 8 * steps, in);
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

/* Scratch: `tile` sums, then one channel's weights as int16. */
void sm_mix_rows_s8(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch) {
  const int32_t rows = params->geometry.in.height, length = params->geometry.in.time;
  const int32_t outputs = params->geometry.out.channels;
  int32_t *sums = scratch;
  int16_t *weights = (int16_t *)(sums + params->tile);
  for (int32_t channel = 0; channel < outputs; channel++) {
    for (int32_t row = 0; row < rows; row++) weights[row] = params->weights[4 * sm_groups_of(rows, 4) * channel + row];
    for (int32_t done = 0, count; done < length; done += count) {
      /* The last four overlap what is done, so that nothing past a row's end is read. */
      done = sm_min(done, length - 4);
      count = sm_min(params->tile, length - done) & ~3;
      SM_ROW(sm_weigh_rows_s8)(in + done, weights, sums, count / 4, length, rows / 2);
      int8_t *to = out + done * outputs + channel;
      sm_requantise_row(sums, count, &params->scalings[channel], &params->range, to, outputs);
    }
  }
}

/* The weights take the place of the rows, and are padded to four of them. Scratch: their sums, then the input. */
void sm_dense_s8(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch) {
  const int32_t channels = params->geometry.in.channels, outputs = params->geometry.out.channels;
  const int32_t words = sm_groups_of(channels, 4), quads = sm_groups_of(outputs, 4);
  int32_t *sums = scratch;
  int8_t *padded = (int8_t *)(sums + 4 * quads);
  sm_copy_bytes(in, padded, channels);
  SM_ROW(sm_dot_rows_s8)(params->weights, padded, sums, quads, 4 * words, words);
  for (int32_t i = 0; i < outputs; i++) out[i] = sm_requantise(sums[i], &params->scalings[i], &params->range);
}

/* One channel's samples from `first` on, with padding outside the input. */
static void copy_channel(const sm_conv_s8_params *params, const int8_t *in, int32_t y, int32_t first, int32_t count,
                         int8_t *line) {
  const sm_shape *shape = &params->geometry.in;
  const int32_t start = sm_max(first, 0), stop = sm_min(first + count, shape->time), step = shape->channels;
  sm_fill(line, count, params->pad_value);
  if (y < 0 || y >= shape->height || start >= stop) return;
  const int8_t *from = in + (y * shape->time + start) * step;
  for (int32_t x = start; x < stop; x++, from += step) line[x - first] = *from;
}

static void add_four_outputs(const int8_t *line, const int8_t *weights, const sm_slide *along, int32_t *sums) {
  const int32_t stride = along->stride, dilation = along->dilation;
  const int8_t *const end = weights + along->kernel;
  int32_t sum0 = sums[0], sum1 = sums[1], sum2 = sums[2], sum3 = sums[3];
  do {
    const int32_t weight = *weights++;
    sum0 += weight * line[0];
    sum1 += weight * line[stride];
    sum2 += weight * line[2 * stride];
    sum3 += weight * line[3 * stride];
    line += dilation;
  } while (weights != end);
  sums[0] = sum0, sums[1] = sum1, sums[2] = sum2, sums[3] = sum3;
}

/* Scratch: `tile` sums, then the samples that they read. */
void sm_depthwise_s8(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch) {
  const sm_geometry *geometry = &params->geometry;
  const sm_slide *down = &geometry->height, *along = &geometry->time;
  const int32_t outputs = geometry->out.channels, copies = outputs / geometry->in.channels;
  const int32_t weight_bytes = 4 * sm_groups_of(down->kernel * along->kernel, 4);
  int32_t *sums = scratch;
  int8_t *line = (int8_t *)(sums + params->tile);
  for (int32_t row = 0; row < geometry->out.height; row++) {
    for (int32_t time = 0, count; time < geometry->out.time; time += count, out += count * outputs) {
      count = sm_min(params->tile, geometry->out.time - time);
      const int32_t samples = (count - 1) * along->stride + (along->kernel - 1) * along->dilation + 1;
      for (int32_t channel = 0; channel < outputs; channel++) {
        sm_fill(sums, 16 * sm_groups_of(count, 4), 0);
        for (int32_t i = 0; i < down->kernel; i++) {
          const int32_t y = row * down->stride - down->pad + i * down->dilation;
          const int8_t *weights = params->weights + channel * weight_bytes + i * along->kernel;
          copy_channel(params, in + channel / copies, y, time * along->stride - along->pad, samples, line);
          for (int32_t t = 0; t < count; t += 4) add_four_outputs(line + t * along->stride, weights, along, sums + t);
        }
        sm_requantise_row(sums, count, &params->scalings[channel], &params->range, out + channel, outputs);
      }
    }
  }
}
