/* From rows of sums to int8 outputs. */
#include "folding.h"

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

void sm_narrow_to_range(const sm_range *range, int32_t count, int8_t *values) {
  if (range->low == -128 && range->high == 127) return;
  const uint32_t lows = sm_in_each_byte(range->low), highs = sm_in_each_byte(range->high);
  for (; count >= 4; count -= 4, values += 4) SM_WORD(values) = sm_clamp_bytes(SM_WORD(values), lows, highs);
  for (; count > 0; count--, values++) *values = sm_clamp(*values, range);
}
