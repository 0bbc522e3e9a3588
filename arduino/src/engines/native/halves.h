/* What the int16 kernels share. As in rows.h, each inner loop has a plain C form that defines its result. */
#ifndef SM_HALVES_H
#define SM_HALVES_H

#include "rows.h"

#ifndef __ASSEMBLER__

#include "folding.h"
#include "kernels_s16.h"

/* Four patches against each of `pairs` pairs of filters, requantised into out[2 * pairs * patch + filter]. For each of
 * `steps` pairs of taps, `patches` holds that pair of every patch in turn. No sum may overflow 32 bits. */
typedef struct {
  const int16_t *patches;
  const int32_t *filters; /* as in sm_conv_s16_params */
  int16_t *out;
  int32_t pairs, steps;
  int32_t relu; /* if not 0, negative outputs become 0 */
} sm_product_block;

SM_DECLARE_ROW(sm_product_block_s16, const sm_product_block *job);

/* sums[t] = sum over k < 2 * steps of samples[t + k] * w[k], for t < 6 * blocks. `steps` is a multiple of 3, and the
 * last w is 0. For each step j, `taps` holds w[2j], w[2j + 1], w[2j - 1] and w[2j], where w[-1] is 0. It reads
 * 6 * blocks + 2 * steps samples. All three arrays are word-aligned. */
SM_DECLARE_ROW(sm_fir_row_s16, const int16_t *samples, const int16_t *taps, int32_t *sums, int32_t blocks,
               int32_t steps);
/* The same, added to what `sums` holds. */
SM_DECLARE_ROW(sm_fir_row_add_s16, const int16_t *samples, const int16_t *taps, int32_t *sums, int32_t blocks,
               int32_t steps);

/* sums[t] = sum over r < count of rows[r * stride + t] * weights[r], for t < 6 * blocks. */
SM_DECLARE_ROW(sm_weigh_rows_s16, const int16_t *rows, const int16_t *weights, int32_t *sums, int32_t blocks,
               int32_t stride, int32_t count);

/* The rounded high word of a product. */
SM_INLINE int32_t sm_scale_sum(int32_t sum, int32_t multiplier) {
#if SM_TUNED
  __asm__("smmulr %0, %1, %2" : "=r"(sum) : "r"(sum), "r"(multiplier));
  return sum;
#else
  return (int32_t)(((int64_t)sum * multiplier + 0x80000000LL) >> 32);
#endif
}

/* Saturates to 0..32767 before a ReLU, and otherwise to -32768..32767. */
SM_INLINE int32_t sm_saturate_s16(bool relu, int32_t value) {
#if SM_TUNED
  if (relu) {
    __asm__("usat %0, #15, %1" : "=r"(value) : "r"(value));
  } else {
    __asm__("ssat %0, #16, %1" : "=r"(value) : "r"(value));
  }
  return value;
#else
  return sm_min(sm_max(value, relu ? 0 : INT16_MIN), INT16_MAX);
#endif
}

SM_INLINE int16_t sm_clamp_s16(int32_t value, const sm_range *range) {
  return (int16_t)sm_min(sm_max(value, range->low), range->high);
}

/* Requantises a sum of any size, which already has its bias. */
int16_t sm_requantise_long(int64_t sum, int32_t multiplier, const sm_range *range);

/* Requantises one channel's sums into every `stride`-th value. */
void sm_requantise_row_s16(const int32_t *sums, int32_t count, const sm_scaling *scaling, const sm_range *range,
                           int16_t *out, int32_t stride);

/* Inner loops only saturate or apply a ReLU, so a lower ceiling is applied to their whole output afterwards. */
void sm_lower_to_range(const sm_range *range, int32_t count, int16_t *values);

/* out[i] = in[i * stride], for i < count. */
void sm_read_halves(const int16_t *in, int32_t stride, int32_t count, int16_t *out);

#endif
#endif
