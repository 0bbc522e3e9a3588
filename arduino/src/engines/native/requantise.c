/* From rows of sums to int8 outputs. */
#include "folding.h"

/* Four sums are loaded together, since each load after the first takes one cycle. `out` may be `sums`. */
SM_INLINE void requantise_by_fours(bool relu, const int32_t *sums, int32_t count, const sm_scaling *scaling,
                                   int32_t zero_point, int8_t *out, int32_t stride) {
  const int32_t bias = scaling->bias;
  const int32_t multiplier = scaling->multiplier;
  const int32_t all_but_one = -scaling->shift - 1;
  const int32_t nudge = 1 + 2 * zero_point;
  int32_t scaled;
#define SCALE(sum)                                 \
  (scaled = sm_multiply((sum) + bias, multiplier), \
   (int8_t)sm_halve_signed(((relu ? scaled : scaled + (scaled >> 31)) >> all_but_one) + nudge))
#define FOUR(i)                    \
  do {                             \
    const int32_t a = sums[i];     \
    const int32_t b = sums[i + 1]; \
    const int32_t c = sums[i + 2]; \
    const int32_t d = sums[i + 3]; \
    if (stride == 1) {             \
      out[0] = SCALE(a);           \
      out[1] = SCALE(b);           \
      out[2] = SCALE(c);           \
      out[3] = SCALE(d);           \
      out += 4;                    \
    } else {                       \
      *out = SCALE(a);             \
      out += stride;               \
      *out = SCALE(b);             \
      out += stride;               \
      *out = SCALE(c);             \
      out += stride;               \
      *out = SCALE(d);             \
      out += stride;               \
    }                              \
  } while (0)
  for (const int32_t *end = sums + (count & ~7); sums != end; sums += 8) {
    FOUR(0);
    FOUR(4);
  }
  for (count &= 7; count > 0; count--, out += stride) {
    *out = SCALE(*sums++);
  }
}

static __attribute__((noinline)) void requantise_relu(const int32_t *sums, int32_t count, const sm_scaling *scaling,
                                                      int8_t *out) {
  requantise_by_fours(true, sums, count, scaling, -128, out, 1);
}

static __attribute__((noinline)) void requantise_linear(const int32_t *sums, int32_t count, const sm_scaling *scaling,
                                                        int32_t zero_point, int8_t *out) {
  requantise_by_fours(false, sums, count, scaling, zero_point, out, 1);
}

static __attribute__((noinline)) void requantise_apart(const int32_t *sums, int32_t count, const sm_scaling *scaling,
                                                       int32_t zero_point, int8_t *out, int32_t stride) {
  if (stride > 1) {
    requantise_by_fours(false, sums, count, scaling, zero_point, out, stride);
  }
}

static __attribute__((noinline)) void requantise_any(const int32_t *sums, int32_t count, const sm_scaling *shared,
                                                     const sm_range *limits, int8_t *out, int32_t stride) {
  const sm_scaling scaling = *shared;
  const sm_range range = *limits;
  for (; count > 0; count--, out += stride) {
    *out = sm_requantise(*sums++, &scaling, &range);
  }
}

void sm_requantise_row(const int32_t *sums, int32_t count, const sm_scaling *scaling, const sm_range *range,
                       int8_t *out, int32_t stride) {
  if (scaling->shift >= 0 || range->low != -128 || range->high != 127) {
    requantise_any(sums, count, scaling, range, out, stride);
  } else if (stride > 1) {
    requantise_apart(sums, count, scaling, range->zero_point, out, stride);
  } else if (range->zero_point == -128) {
    requantise_relu(sums, count, scaling, out);
  } else {
    requantise_linear(sums, count, scaling, range->zero_point, out);
  }
}

bool sm_fold_constant(const sm_scaling *scaling, const sm_range *range, int32_t bound, sm_folded *folded) {
  const int32_t bias = scaling->bias;
  if (scaling->shift >= 0 || bias >= INT32_MAX - bound || bias <= INT32_MIN + bound) {
    return false;
  }
  const int32_t lowest = sm_requantise(-bound, scaling, range);
  *folded = (sm_folded){0, 0, 0, lowest * (1 << SM_FOLDED_BITS)};
  return lowest == sm_requantise(bound, scaling, range);
}

void sm_finish_group(const sm_conv_s8_params *params, const int32_t *sums, int32_t spans, int32_t channel,
                     int32_t count, int8_t *out) {
  const sm_range whole = {params->range.zero_point, -128, 127};
  const int32_t outputs = params->geometry.out.channels;
  for (int32_t i = 0; i < 4; i++) {
    sm_scaling scaling = params->scalings[channel + i];
    scaling.bias = (int32_t)((uint32_t)scaling.bias - (uint32_t)spans * SM_TILE_OFFSET);
    sm_requantise_row(sums + 3 * SM_MOST_TILES * i, count, &scaling, &whole, out + i, outputs);
  }
}

void sm_narrow_to_range(const sm_range *range, int32_t count, int8_t *values) {
  if (range->low == -128 && range->high == 127) {
    return;
  }
  const uint32_t lows = sm_in_each_byte(range->low);
  const uint32_t highs = sm_in_each_byte(range->high);
  for (; count >= 4; count -= 4, values += 4) {
    SM_WORD(values) = sm_clamp_bytes(SM_WORD(values), lows, highs);
  }
  for (; count > 0; count--, values++) {
    *values = sm_clamp(*values, range);
  }
}
