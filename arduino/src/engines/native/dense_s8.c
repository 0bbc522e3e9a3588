/* Fully connected layers, and convolutions with one or two positions. Each weight is used once, straight from flash. */
#include "folding.h"

/* Scratch: the sums, the patch as int16, and the patch as bytes. */
int32_t sm_dense_conv_scratch(const sm_geometry *geometry) {
  return 4 * geometry->out.channels + 12 * sm_groups_of(sm_patch_length(geometry), 4);
}

static __attribute__((noinline)) void requantise_each(const int32_t *sums, int32_t count, const sm_scaling *scalings,
                                                      const sm_range *shared, int8_t *out) {
  const sm_range range = *shared;
  for (const int32_t *end = sums + count; sums < end;) {
    const sm_scaling scaling = *scalings++;
    *out++ = sm_requantise(*sums++, &scaling, &range);
  }
}

void sm_dense_conv(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch) {
  const sm_geometry *geometry = &params->geometry;
  const int32_t channels = geometry->in.channels;
  const int32_t outputs = geometry->out.channels;
  const int32_t depth = sm_patch_length(geometry);
  const int32_t words = depth / 4;
  int32_t *sums = scratch;
  int16_t *wide = (int16_t *)(sums + outputs);
  int8_t *patch = (int8_t *)(wide + 4 * words);
  for (int32_t row = 0; row < geometry->out.height; row++) {
    for (int32_t time = 0; time < geometry->out.time; time++, out += outputs) {
      sm_copy_patch(geometry, row, time, in, channels, channels, params->pad_value, patch);
      for (int32_t i = 0; i < 4 * words; i += 4) {
        const uint32_t word = SM_WORD(patch + i);
        SM_WORD(wide + i) = sm_even_bytes(word);
        SM_WORD(wide + i + 2) = sm_odd_bytes(word);
      }
      /* Fewer than four filters are each summed as four with no stride; otherwise the last four overlap. */
      const int32_t last = outputs - 4;
      int32_t same[4];
      for (int32_t i = 0; last < 0 && i < outputs; i++) {
        SM_ROW(sm_dense_rows_s8)(params->weights + i * depth, wide, same, 1, 0, words);
        sums[i] = same[0];
      }
      if (last >= 0) {
        SM_ROW(sm_dense_rows_s8)(params->weights, wide, sums, outputs / 4, depth, words);
      }
      if (last > 0 && last % 4) {
        SM_ROW(sm_dense_rows_s8)(params->weights + last * depth, wide, sums + last, 1, depth, words);
      }
      for (int32_t k = 4 * words; k < depth; k++) {
        for (int32_t i = 0; i < outputs; i++) {
          sums[i] += patch[k] * params->weights[i * depth + k];
        }
      }
      requantise_each(sums, outputs, params->scalings, &params->range, out);
    }
  }
}

/* Scratch: the sums of whole blocks, then the input as int16, padded to a multiple of four. */
void sm_packed_dense_s8(const sm_packed_dense_s8_params *params, const int8_t *in, int8_t *out, void *scratch) {
  const int32_t depth = params->depth;
  const int32_t outputs = params->outputs;
  const int32_t blocks = sm_groups_of(outputs, 8);
  int32_t *sums = scratch;
  int16_t *const wide = (int16_t *)(sums + 8 * blocks);
  int16_t *to = wide;
  for (int32_t words = depth >> 2; words > 0; words--, in += 4, to += 4) {
    const uint32_t word = SM_WORD(in);
    const uint32_t even = sm_even_bytes(word);
    const uint32_t odd = sm_odd_bytes(word);
    SM_WORD(to) = sm_low_halves(even, odd);
    SM_WORD(to + 2) = sm_high_halves(even, odd);
  }
  for (int32_t i = 0; depth & 3 && i < 4; i++) {
    to[i] = i < (depth & 3) ? in[i] : 0;
  }
  SM_ROW(sm_dense_blocks_s8)(wide, params->blocks, sums, blocks, sm_groups_of(depth, 4));
  if (params->one_scaling) {
    sm_requantise_row(sums, outputs, params->scalings, &params->range, out, 1);
  } else {
    requantise_each(sums, outputs, params->scalings, &params->range, out);
  }
}
