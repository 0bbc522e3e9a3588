#include "folding.h"

/* TFLite widens both terms by this much before it brings them to one scale. */
#define ADD_HEADROOM (1 << 20)

SM_INLINE void combine(const sm_binary_s8_params *shared, bool add, const int8_t *first, const int8_t *second,
                       int8_t *out) {
  /* A copy, since byte stores could otherwise change it as far as the compiler knows. */
  const sm_scaling scale_a = shared->first;
  const sm_scaling scale_b = shared->second;
  const sm_scaling result = shared->result;
  const sm_range range = shared->range;
  const sm_walk *walk = &shared->walk;
  for (int32_t line = 0; line < sm_lines(walk); line++) {
    const int8_t *from_a = first + sm_line_start(walk, walk->first, line);
    const int8_t *from_b = second + sm_line_start(walk, walk->second, line);
    for (int32_t left = walk->counts[3]; left > 0; left--, from_a += walk->first[3], from_b += walk->second[3]) {
      const int32_t a = *from_a + scale_a.bias;
      const int32_t b = *from_b + scale_b.bias;
      const int32_t raw = add ? sm_rescale(a * ADD_HEADROOM, &scale_a) + sm_rescale(b * ADD_HEADROOM, &scale_b) : a * b;
      *out++ = sm_requantise(raw, &result, &range);
    }
  }
}

/* Below this many values, filling a table costs more than it saves. */
#define FEWEST_FOR_TABLE 96

/* `table` gives a small term's share of the sum, with the large term's zero point. The large term is only halved. */
static __attribute__((noinline)) void add_line(const int32_t *table, const sm_binary_s8_params *params,
                                               const int8_t *large, const int8_t *small, int8_t *out) {
  const int32_t multiplier = params->result.multiplier;
  const int32_t all_but_one = -params->result.shift - 1;
  const int32_t nudge = 1 + 2 * params->range.zero_point;
  const int32_t count = params->walk.counts[3];
  int32_t sum;
#define SUM(share, term)                                                 \
  (sum = sm_multiply((share) + (term) * (ADD_HEADROOM / 2), multiplier), \
   (int8_t)sm_halve_signed(((sum + (sum >> 31)) >> all_but_one) + nudge))
#define TWO(i)                               \
  do {                                       \
    const int32_t a = (uint8_t)small[i];     \
    const int32_t b = (uint8_t)small[i + 1]; \
    const int32_t c = large[i];              \
    const int32_t d = large[i + 1];          \
    const int32_t share_a = table[a];        \
    const int32_t share_b = table[b];        \
    out[i] = SUM(share_a, c);                \
    out[i + 1] = SUM(share_b, d);            \
  } while (0)
  for (const int8_t *end = out + (count & ~7); out != end; out += 8, large += 8, small += 8) {
    TWO(0);
    TWO(2);
    TWO(4);
    TWO(6);
  }
  for (int32_t i = 0; i < (count & 7); i++) {
    out[i] = SUM(table[(uint8_t)small[i]], large[i]);
  }
}

static __attribute__((noinline)) void add_by_table(const sm_binary_s8_params *params, bool swapped, const int8_t *first,
                                                   const int8_t *second, int8_t *out) {
  const sm_walk *walk = &params->walk;
  const sm_scaling small = swapped ? params->first : params->second;
  const int32_t large_share = (swapped ? params->second.bias : params->first.bias) * (ADD_HEADROOM / 2);
  int32_t table[256];
  for (int32_t i = 0; i < 256; i++) {
    table[i] = sm_rescale(((int8_t)i + small.bias) * ADD_HEADROOM, &small) + large_share;
  }
  for (int32_t line = 0; line < sm_lines(walk); line++) {
    const int8_t *a = first + sm_line_start(walk, walk->first, line);
    const int8_t *b = second + sm_line_start(walk, walk->second, line);
    add_line(table, params, swapped ? b : a, swapped ? a : b, out + line * walk->counts[3]);
  }
  sm_narrow_to_range(&params->range, sm_lines(walk) * walk->counts[3], out);
}

void sm_add_s8(const sm_binary_s8_params *params, const int8_t *first, const int8_t *second, int8_t *out) {
  const sm_walk *walk = &params->walk;
  const bool swapped = !sm_only_halves(&params->first);
  const bool in_step = walk->first[3] == 1 && walk->second[3] == 1;
  const bool usual = (!swapped || sm_only_halves(&params->second)) && params->result.shift < 0 && !params->result.bias;
  if (in_step && usual && sm_lines(walk) * walk->counts[3] >= FEWEST_FOR_TABLE) {
    add_by_table(params, swapped, first, second, out);
    return;
  }
  combine(params, true, first, second, out);
}

void sm_mul_s8(const sm_binary_s8_params *params, const int8_t *first, const int8_t *second, int8_t *out) {
  combine(params, false, first, second, out);
}

void sm_lookup_s8(const int8_t *table, int32_t count, const int8_t *in, int8_t *out) {
#define BODY(i) out[i] = table[(uint8_t)in[i]]
#define ADVANCE(n) \
  do {             \
    in += n;       \
    out += n;      \
  } while (0)
  SM_UNROLLED(count, BODY, ADVANCE);
}

/* Q31 arithmetic as TFLite's softmax does it; none of its operands can be the one pair that overflows. */
static int32_t high_product(int32_t a, int32_t b) {
  return (int32_t)(((int64_t)a * b + (1 << 30)) >> 31);
}

static int32_t saturating_shift(int32_t value, int32_t bits) {
  const int64_t shifted = (int64_t)value * (1 << bits);
  return shifted > INT32_MAX ? INT32_MAX : shifted < INT32_MIN ? INT32_MIN : (int32_t)shifted;
}

/* 1 / (1 + fraction), by three Newton steps in Q29 from the best straight line. */
static int32_t reciprocal(int32_t fraction) {
  const int32_t half_divisor = (int32_t)(((int64_t)fraction + INT32_MAX + 1) / 2);
  const int32_t forty_eight_17ths = 1515870810;
  const int32_t thirty_two_17ths = 1010580540;
  int32_t estimate = forty_eight_17ths + high_product(half_divisor, -thirty_two_17ths);
  for (int32_t step = 0; step < 3; step++) {
    const int32_t shortfall = (1 << 29) - high_product(half_divisor, estimate);
    estimate += saturating_shift(high_product(estimate, shortfall), 2);
  }
  return saturating_shift(estimate, 1);
}

SM_INLINE void softmax(const int32_t *exponentials, int32_t rows, int32_t depth, const int8_t *in, bool fine,
                       void *out) {
  const int32_t sum_integer_bits = 12;
  const int32_t out_bits = fine ? 16 : 8;
  int8_t *bytes = out;
  float *floats = out;
  for (; rows > 0; rows--, in += depth) {
    int32_t largest = -128;
    uint32_t sum = 0;
    for (int32_t i = 0; i < depth; i++) {
      largest = sm_max(largest, in[i]);
    }
    for (int32_t i = 0; i < depth; i++) {
      sum += (uint32_t)sm_round_shift(exponentials[largest - in[i]], sum_integer_bits);
    }
    const int32_t headroom = __builtin_clz(sum);
    const int32_t scale = reciprocal((int32_t)((sum << headroom) - 0x80000000u));
    const int32_t bits = sm_min(sum_integer_bits - headroom + 31 - out_bits, 32);
    for (int32_t i = 0; i < depth; i++) {
      const int32_t steps = sm_round_shift(high_product(scale, exponentials[largest - in[i]]), bits);
      if (fine) {
        *floats++ = (float)sm_min(steps, 65535) * (1 / 65536.0f);
      } else {
        *bytes++ = (int8_t)sm_min(steps - 128, 127);
      }
    }
  }
}

void sm_softmax_s8(const int32_t *exponentials, int32_t rows, int32_t depth, const int8_t *in, int8_t *out) {
  softmax(exponentials, rows, depth, in, false, out);
}

void sm_fine_softmax_s8(const int32_t *exponentials, int32_t rows, int32_t depth, const int8_t *in, float *out) {
  softmax(exponentials, rows, depth, in, true, out);
}
