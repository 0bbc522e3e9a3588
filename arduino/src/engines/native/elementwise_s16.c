/* Sums, products, activations and softmax on int16 values. */
#include "halves.h"

/* TFLite widens both terms by this much before it brings them to one scale. */
#define ADD_HEADROOM (1 << 15)
/* A table's entries lie this many bits' worth of input levels apart. */
#define KNOT_BITS 7
#define LAST_SIGMOID_KNOT 255

/* A run of one operand's values, `step` apart. */
typedef struct {
  const int16_t *values;
  int32_t step;
} operand;

/* The large term is only halved. If the small one is too, it is multiplied by one and shifted by a bit. */
static __attribute__((noinline)) void add_line(const sm_scaling *small_scaling, const sm_scaling *result, operand large,
                                               operand small, int32_t count, int16_t *out) {
  const bool halved = sm_only_halves(small_scaling);
  const int32_t small_multiplier = halved ? 0 : small_scaling->multiplier;
  const int32_t small_bits = halved ? 1 : -small_scaling->shift;
  const int32_t multiplier = result->multiplier;
  const int32_t bits = -result->shift;
  const int16_t *const end = out + count;
  do {
    const int32_t a = *large.values;
    const int32_t b = *small.values;
    large.values += large.step;
    small.values += small.step;
    const int32_t share = sm_round_shift(sm_multiply(b * ADD_HEADROOM, small_multiplier), small_bits);
    const int32_t sum = share + a * (ADD_HEADROOM / 2);
    *out++ = (int16_t)sm_saturate_s16(false, sm_round_shift(sm_multiply(sum, multiplier), bits));
  } while (out != end);
}

static __attribute__((noinline)) void apply_relu(int32_t count, int16_t *values) {
#define RELU(i) values[i] = (int16_t)sm_saturate_s16(true, values[i])
#define PAST_RELU(n) values += n
  SM_UNROLLED(count, RELU, PAST_RELU);
}

SM_INLINE operand line_of(const int16_t *values, const sm_walk *walk, const int32_t *strides, int32_t line) {
  return (operand){values + sm_line_start(walk, strides, line), strides[3]};
}

void sm_add_s16(const sm_add_s16_params *params, const int16_t *first, const int16_t *second, int16_t *out) {
  const sm_walk *walk = &params->walk;
  const int32_t count = walk->counts[3];
  for (int32_t line = 0; line < sm_lines(walk); line++) {
    const operand a = line_of(first, walk, walk->first, line);
    const operand b = line_of(second, walk, walk->second, line);
    if (sm_only_halves(&params->first)) {
      add_line(&params->second, &params->result, a, b, count, out + line * count);
    } else {
      add_line(&params->first, &params->result, b, a, count, out + line * count);
    }
  }
  if (params->range.low == 0) {
    apply_relu(sm_lines(walk) * count, out);
  }
  sm_lower_to_range(&params->range, sm_lines(walk) * count, out);
}

static __attribute__((noinline)) void multiply_line(float gain, operand first, operand second, int32_t count,
                                                    int16_t *out) {
  const int16_t *const end = out + count;
  do {
    const float steps = (float)(*first.values * *second.values) * gain;
    first.values += first.step;
    second.values += second.step;
    *out++ = (int16_t)sm_saturate_s16(false, sm_round_away(steps));
  } while (out != end);
}

void sm_mul_s16(const sm_mul_s16_params *params, const int16_t *first, const int16_t *second, int16_t *out) {
  const sm_walk *walk = &params->walk;
  const int32_t count = walk->counts[3];
  for (int32_t line = 0; line < sm_lines(walk); line++) {
    const operand a = line_of(first, walk, walk->first, line);
    const operand b = line_of(second, walk, walk->second, line);
    multiply_line(params->gain, a, b, count, out + line * count);
  }
  if (params->relu) {
    apply_relu(sm_lines(walk) * count, out);
  }
}

void sm_leaky_relu_s16(const sm_scaling *scalings, int32_t count, const int16_t *in, int16_t *out) {
  const sm_scaling above = scalings[0];
  const sm_scaling below = scalings[1];
  for (const int16_t *end = in + count; in != end; in++) {
    *out++ = (int16_t)sm_saturate_s16(false, *in < 0 ? sm_rescale(*in, &below) : sm_rescale(*in, &above));
  }
}

/* `middle` is the table's entry for a level of 0. */
SM_INLINE int32_t interpolated(const int16_t *middle, int32_t level) {
  const int16_t *knot = middle + (level >> KNOT_BITS);
  const int32_t base = knot[0];
  const int32_t rise = (knot[1] - base) * (level & ((1 << KNOT_BITS) - 1));
  return base + ((rise + (1 << (KNOT_BITS - 1))) >> KNOT_BITS);
}

void sm_lookup_s16(const int16_t *table, int32_t count, const int16_t *in, int16_t *out) {
  const int16_t *const middle = table + SM_TABLE_ENTRIES / 2;
#define LOOK_UP(i) out[i] = (int16_t)interpolated(middle, in[i])
#define LOOKED_UP(n) (in += n, out += n)
  SM_UNROLLED(count, LOOK_UP, LOOKED_UP);
}

/* tanh(x) is 2 * sigmoid(2 * x) - 1, and both are symmetric, so one table for positive inputs serves both. */
SM_INLINE void sigmoid(bool is_tanh, const sm_sigmoid_s16_params *shared, int32_t count, const int16_t *in,
                       int16_t *out) {
  const sm_sigmoid_s16_params params = *shared;
  const int32_t knot_bits = is_tanh ? 8 : 9;
  const int32_t out_bits = is_tanh ? 8 : 10;
  const int32_t one = 1 << (16 + knot_bits);
  const int32_t saturated = one - (1 << out_bits);
  const int32_t nudge = (1 << (out_bits - 1)) - (is_tanh ? one / 2 : 0);
  for (const int16_t *end = in + count; in != end; in++) {
    const int32_t x = (*in * params.multiplier + (1 << params.shift >> 1)) >> params.shift;
    const int32_t size = sm_max(x, -x);
    const int32_t knot = size >> knot_bits;
    int32_t upper = saturated;
    if (knot < LAST_SIGMOID_KNOT) {
      const int32_t base = params.table[knot];
      upper = (base << knot_bits) + (params.table[knot + 1] - base) * (size - (knot << knot_bits));
    }
    *out++ = (int16_t)(((x < 0 ? one - 1 - upper : upper) + nudge) >> out_bits);
  }
}

void sm_logistic_s16(const sm_sigmoid_s16_params *params, int32_t count, const int16_t *in, int16_t *out) {
  sigmoid(false, params, count, in, out);
}

void sm_tanh_s16(const sm_sigmoid_s16_params *params, int32_t count, const int16_t *in, int16_t *out) {
  sigmoid(true, params, count, in, out);
}

void sm_softmax_s16(const sm_softmax_s16_params *params, int32_t rows, int32_t depth, const int16_t *in, int16_t *out) {
  const sm_scaling scaling = params->scaling;
  const int16_t *const exponentials = params->exponentials + SM_TABLE_ENTRIES / 2;
  for (; rows > 0; rows--, in += depth, out += depth) {
    int32_t largest = INT16_MIN;
    for (int32_t i = 0; i < depth; i++) {
      largest = sm_max(largest, in[i]);
    }
    uint32_t sum = 0;
    for (int32_t i = 0; i < depth; i++) {
      const int32_t place = sm_saturate_s16(false, sm_rescale(in[i] - largest, &scaling) + INT16_MAX);
      out[i] = (int16_t)interpolated(exponentials, place);
      sum += (uint32_t)out[i];
    }
    /* The sum is a power of two times 1 + fraction, and the table of reciprocals runs over that fraction. */
    const int32_t headroom = __builtin_clz(sum);
    const int32_t mantissa = (int32_t)(((sum << (headroom - 1)) + (1u << 13)) >> 14);
    const int32_t fraction = sm_saturate_s16(false, mantissa - (1 << 16) + INT16_MIN);
    const int32_t reciprocal = interpolated(params->reciprocals + SM_TABLE_ENTRIES / 2, fraction);
    for (int32_t i = 0; i < depth; i++) {
      out[i] = (int16_t)sm_saturate_s16(true, ((out[i] * reciprocal >> (30 - headroom)) + 1) >> 1);
    }
  }
}
