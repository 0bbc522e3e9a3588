/* What the general int8 convolutions share: folded scalings, widening, and the kernels that sm_conv_s8 chooses from. */
#ifndef SM_FOLDING_H
#define SM_FOLDING_H

#include "support.h"
#include "tiles.h"

/* Keeps four loads together, since each after the first takes one cycle. */
#if SM_TUNED
#define SM_TOGETHER(a, b, c, d) __asm__("" : "+r"(a), "+r"(b), "+r"(c), "+r"(d))
#else
#define SM_TOGETHER(a, b, c, d) ((void)0)
#endif

/* Bytes 0 and 2 of a word as two int16 values, and bytes 1 and 3. */
SM_INLINE uint32_t sm_even_bytes(uint32_t word) {
#if SM_TUNED
  __asm__("sxtb16 %0, %1" : "=r"(word) : "r"(word));
  return word;
#else
  return (word & 0x00FF00FFu) | (word & 0x00800080u) * 0x1FEu; /* each sign bit fills the byte above it */
#endif
}

SM_INLINE uint32_t sm_odd_bytes(uint32_t word) {
#if SM_TUNED
  __asm__("sxtb16 %0, %1, ror #8" : "=r"(word) : "r"(word));
  return word;
#else
  return sm_even_bytes(word >> 8);
#endif
}

/* The low halves of two words as one word, and their high halves. */
SM_INLINE uint32_t sm_low_halves(uint32_t first, uint32_t second) {
#if SM_TUNED
  __asm__("pkhbt %0, %1, %2, lsl #16" : "=r"(first) : "r"(first), "r"(second));
  return first;
#else
  return (first & 0xFFFFu) | second << 16;
#endif
}

SM_INLINE uint32_t sm_high_halves(uint32_t first, uint32_t second) {
#if SM_TUNED
  __asm__("pkhtb %0, %2, %1, asr #16" : "=r"(first) : "r"(first), "r"(second));
  return first;
#else
  return first >> 16 | (second & 0xFFFF0000u);
#endif
}

SM_INLINE uint32_t sm_in_each_byte(int32_t value) {
  return (uint8_t)value * 0x01010101u;
}

/* Of each pair of int8 values in two words, the larger or else the smaller. */
SM_INLINE uint32_t sm_choose_bytes(bool larger, uint32_t first, uint32_t second) {
  uint32_t chosen = 0;
#if SM_TUNED
  __asm__("ssub8 %0, %1, %2\n\tsel %0, %3, %4"
          : "=&r"(chosen)
          : "r"(first), "r"(second), "r"(larger ? first : second), "r"(larger ? second : first)
          : "cc");
#else
  for (int32_t bit = 0; bit < 32; bit += 8) {
    chosen |= (((int8_t)(first >> bit) >= (int8_t)(second >> bit)) == larger ? first : second) & 0xFFu << bit;
  }
#endif
  return chosen;
}

SM_INLINE uint32_t sm_clamp_bytes(uint32_t word, uint32_t lows, uint32_t highs) {
  return sm_choose_bytes(false, sm_choose_bytes(true, word, lows), highs);
}

/* For sums that carry `offset` and are otherwise at most `bound` in magnitude. TFLite rounds twice, which equals one
 * rounding of a product that keeps all its bits; false if those would not fit a word. */
SM_INLINE bool sm_fold(const sm_scaling *scaling, int32_t zero_point, int32_t offset, int32_t bound,
                       sm_folded *folded) {
  const uint32_t bias = (uint32_t)scaling->bias;
  const uint32_t up = (uint32_t)(SM_FOLDED_BITS + 1 + scaling->shift);
  if (up - 2 > SM_FOLDED_BITS - 2) {
    return false;
  }
  if (((bias >> 31 ? -bias : bias) + (uint32_t)bound) >> (31 - up)) {
    return false;
  }
  folded->gain = 1 << up;
  folded->bias = (int32_t)((bias - (uint32_t)offset) << up);
  folded->multiplier = (int32_t)((uint32_t)scaling->multiplier >> 1);
  folded->nudge = (folded->gain >> 2) + (2 * zero_point + 1) * (1 << (SM_FOLDED_BITS - 1));
  return true;
}

/* Folds the scaling of a dead filter, whose output is the same for every sum within `bound`, to a gain of 0. Weight
 * decay leaves many such filters, with scalings too small for sm_fold. False if the filter is not dead. */
bool sm_fold_constant(const sm_scaling *scaling, const sm_range *range, int32_t bound, sm_folded *folded);

/* Whether a scaling is exactly one half, as that of the term with the larger scale is in a sum. */
SM_INLINE bool sm_only_halves(const sm_scaling *scaling) {
  return scaling->multiplier == INT32_MIN && scaling->shift == 0;
}

SM_INLINE int32_t sm_finish_for(const sm_range *range) {
  return range->low >= range->zero_point ? SM_FINISH_RELU : SM_FINISH_LINEAR;
}

SM_INLINE int32_t sm_values_in(const sm_shape *shape) {
  return shape->height * shape->time * shape->channels;
}

SM_INLINE int32_t sm_patch_length(const sm_geometry *geometry) {
  return geometry->height.kernel * geometry->time.kernel * geometry->in.channels;
}

/* Scratch grows with a layer's tensors, so that a small model stays small. */
SM_INLINE int32_t sm_scratch_budget(const sm_geometry *geometry) {
  return sm_min(sm_max(2 * (sm_values_in(&geometry->in) + sm_values_in(&geometry->out)), 2 * 1024), 14 * 1024);
}

/* Requantises what product tiles kept for four channels, over `spans` calls. */
void sm_finish_group(const sm_conv_s8_params *params, const int32_t *sums, int32_t spans, int32_t channel,
                     int32_t count, int8_t *out);

/* Tiles only saturate, so a narrower range is applied to their whole output afterwards. */
void sm_narrow_to_range(const sm_range *range, int32_t count, int8_t *values);

/* The patches of neighbouring positions where they already lie side by side in the input, or NULL. */
const int8_t *sm_patches_in_place(const sm_geometry *geometry, int32_t row, int32_t time, int32_t positions,
                                  int32_t patch_bytes, const int8_t *in);

int32_t sm_tiled_conv_scratch(const sm_geometry *geometry);
void sm_tiled_conv(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch);
bool sm_gains_from_slices(const sm_geometry *geometry);
int32_t sm_sliced_conv_scratch(const sm_geometry *geometry);
void sm_sliced_conv(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch);

/* Copies `columns` samples of each of a job's rows, for up to four channels of int16, into their planes. */
typedef void sm_split_halves(const void *from, const sm_planes *job, int32_t columns, int32_t channels,
                             int16_t *planes);

/* The values are int8 if `split_halves` is NULL, and otherwise int16. The caller narrows them to their range. */
void sm_depthwise_by_planes(const sm_conv_s8_params *params, sm_split_halves *split_halves, const void *in, void *out,
                            void *scratch);
void sm_direct_depthwise(const sm_conv_s8_params *params, const int8_t *in, int8_t *out);
int32_t sm_dense_conv_scratch(const sm_geometry *geometry);
void sm_dense_conv(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch);

#endif
