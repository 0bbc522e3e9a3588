/* From sums to int16 outputs. */
#include "halves.h"

int16_t sm_requantise_long(int64_t sum, int32_t multiplier, const sm_range *range) {
  /* The whole product could pass 64 bits, so each word of the sum is multiplied apart. */
  const uint64_t low = (uint64_t)(uint32_t)sum * (uint32_t)multiplier;
  const int64_t level = (sum >> 32) * multiplier + (int64_t)((low + 0x80000000u) >> 32);
  return (int16_t)(level < range->low ? range->low : level > range->high ? range->high : level);
}

SM_INLINE void requantise_row(bool relu, const int32_t *sums, int32_t count, const sm_scaling *scaling, int16_t *out,
                              int32_t stride) {
  const int32_t bias = scaling->bias;
  const int32_t multiplier = scaling->multiplier;
#define PUT(sum)                                                                   \
  do {                                                                             \
    *out = (int16_t)sm_saturate_s16(relu, sm_scale_sum((sum) + bias, multiplier)); \
    out += stride;                                                                 \
  } while (0)
  for (const int32_t *end = sums + (count & ~3); sums != end; sums += 4) {
    int32_t a = sums[0];
    int32_t b = sums[1];
    int32_t c = sums[2];
    int32_t d = sums[3];
    SM_TOGETHER(a, b, c, d);
    PUT(a);
    PUT(b);
    PUT(c);
    PUT(d);
  }
  for (count &= 3; count > 0; count--) {
    PUT(*sums++);
  }
}

void sm_requantise_row_s16(const int32_t *sums, int32_t count, const sm_scaling *scaling, const sm_range *range,
                           int16_t *out, int32_t stride) {
  if (range->high < INT16_MAX) {
    for (; count > 0; count--, out += stride) {
      *out = sm_clamp_s16(sm_scale_sum(*sums++ + scaling->bias, scaling->multiplier), range);
    }
  } else if (range->low == 0) {
    requantise_row(true, sums, count, scaling, out, stride);
  } else {
    requantise_row(false, sums, count, scaling, out, stride);
  }
}

void sm_lower_to_range(const sm_range *range, int32_t count, int16_t *values) {
  const int32_t high = range->high;
  if (high == INT16_MAX) {
    return;
  }
#define LOWER(i) values[i] = (int16_t)sm_min(values[i], high)
#define LOWERED(n) values += n
  SM_UNROLLED(count, LOWER, LOWERED);
}

void sm_read_halves(const int16_t *in, int32_t stride, int32_t count, int16_t *out) {
  for (; count >= 4; count -= 4, in += 4 * stride, out += 4) {
    int32_t a = in[0];
    int32_t b = in[stride];
    int32_t c = in[2 * stride];
    int32_t d = in[3 * stride];
    SM_TOGETHER(a, b, c, d);
    out[0] = (int16_t)a;
    out[1] = (int16_t)b;
    out[2] = (int16_t)c;
    out[3] = (int16_t)d;
  }
  for (; count > 0; count--, in += stride) {
    *out++ = *in;
  }
}
