/* The int8 form takes the same float steps in the same order as the loop in model.tflite, so their bytes are equal. */
#include "attention.h"

#include "support.h"

/* A place that first holds a sum, and then the float that is made from it. */
typedef union __attribute__((may_alias)) {
  int32_t sum;
  float real;
} cell;

SM_INLINE void add_bias(const sm_attention_plan *plan, int32_t head, int32_t query, cell *scores) {
  if (!plan->bias) {
    return;
  }
  const float *bias = plan->bias + (head * plan->bias_head_stride + query * plan->bias_query_stride);
  const int32_t count = plan->keys;
#define BODY(i) scores[i].real += bias[i]
#define ADVANCE(n) \
  do {             \
    scores += n;   \
    bias += n;     \
  } while (0)
  SM_UNROLLED(count, BODY, ADVANCE);
#undef BODY
#undef ADVANCE
}

static void scale_scores(cell *scores, const int32_t *offsets, int32_t count, float gain) {
#define BODY(i) scores[i].real = (float)(scores[i].sum - offsets[i]) * gain
#define ADVANCE(n) \
  do {             \
    scores += n;   \
    offsets += n;  \
  } while (0)
  SM_UNROLLED(count, BODY, ADVANCE);
#undef BODY
#undef ADVANCE
}

static float highest_score(const cell *scores, int32_t count) {
  float highest = scores[0].real;
#define BODY(i) highest = scores[i].real > highest ? scores[i].real : highest
#define ADVANCE(n) scores += n
  SM_UNROLLED(count, BODY, ADVANCE);
#undef BODY
#undef ADVANCE
  return highest;
}

/* Rounds towards zero, and gives 0 for whatever is negative. */
SM_INLINE uint32_t whole_or_zero(float value) {
#if SM_TUNED
  uint32_t whole;
  __asm__("vcvt.u32.f32 %0, %1" : "=t"(whole) : "t"(value));
  return whole;
#else
  return value > 0.0f ? (uint32_t)value : 0;
#endif
}

/* Looks up each score's weight, and returns their total. */
static int32_t look_up_weights(const sm_attention_s8_params *params, const cell *scores, int16_t *weights) {
  const int16_t *table = params->weights;
  const int32_t count = params->plan.keys;
  const float highest = highest_score(scores, count);
  const float last_and_a_half = (float)params->weight_count - 0.5f;
  int32_t total = 0;
#define BODY(i) total += weights[i] = table[whole_or_zero(scores[i].real - highest + last_and_a_half)]
#define ADVANCE(n) \
  do {             \
    scores += n;   \
    weights += n;  \
  } while (0)
  SM_UNROLLED(count, BODY, ADVANCE);
#undef BODY
#undef ADVANCE
  return total;
}

static void store_means(const sm_attention_s8_params *params, cell *sums, int32_t total, int8_t *out) {
  const int32_t width = params->plan.width;
  for (int32_t i = 0; i < width; i++) {
    sums[i].real = ((float)sums[i].sum / (float)total - (float)params->value_zero_point) * params->value_scale;
  }
  sm_quantise_f32(params->out_scale, params->out_zero_point, width, &sums->real, out);
}

void sm_attention_s8(const sm_attention_s8_params *params, const int8_t *queries, const int8_t *keys,
                     const int8_t *values, int8_t *out, void *scratch) {
  const sm_attention_plan *plan = &params->plan;
  const int32_t key_quads = sm_groups_of(plan->keys, 4);
  const int32_t depth_words = sm_groups_of(plan->depth, 4);
  const int32_t width_words = sm_groups_of(plan->width, 4);
  const int32_t key_stride = 4 * depth_words;
  const int32_t value_stride = 4 * width_words;
  cell *scores = scratch;
  cell *sums = scores + 4 * key_quads;
  int32_t *offsets = (int32_t *)(sums + value_stride);
  int16_t *weights = (int16_t *)(offsets + 4 * key_quads);
  int8_t *own_keys = (int8_t *)(weights + 4 * key_quads);
  int8_t *own_values = own_keys + 4 * key_quads * key_stride;
  int8_t *row = own_values + 4 * key_quads * value_stride;
  /* The padding of the weights, the keys and the values stays zero. */
  sm_fill(weights, 4 * key_quads * (2 + key_stride + value_stride), 0);

  for (int32_t head = 0; head < plan->heads; head++) {
    for (int32_t key = 0; key < plan->keys; key++) {
      const int32_t token = key * plan->heads + head;
      sm_copy_bytes(keys + token * plan->depth, own_keys + key * key_stride, plan->depth);
      sm_copy_bytes(values + token * plan->width, own_values + key * value_stride, plan->width);
    }
    /* What a query of real zeros would give is taken off every sum. */
    sm_fill(row, key_stride, params->query_zero_point);
    SM_ROW(sm_dot_rows_s8)(own_keys, row, offsets, key_quads, key_stride, depth_words);

    for (int32_t query = 0; query < plan->queries; query++) {
      const int32_t token = query * plan->heads + head;
      sm_copy_bytes(queries + token * plan->depth, row, plan->depth);
      SM_ROW(sm_dot_rows_s8)(own_keys, row, &scores->sum, key_quads, key_stride, depth_words);
      scale_scores(scores, offsets, plan->keys, plan->gain);
      add_bias(plan, head, query, scores);
      const int32_t total = look_up_weights(params, scores, weights);
      SM_ROW(sm_weigh_rows_s8)(own_values, weights, &sums->sum, width_words, value_stride, 2 * key_quads);
      store_means(params, sums, total, out + token * plan->width);
    }
  }
}

static float weighted_sum(const float *weights, const float *values, int32_t stride, int32_t count) {
  float sum = 0.0f;
#define BODY(i)                             \
  do {                                      \
    sum += sm_product(weights[i], *values); \
    values += stride;                       \
  } while (0)
#define ADVANCE(n) weights += n
  SM_UNROLLED(count, BODY, ADVANCE);
#undef BODY
#undef ADVANCE
  return sum;
}

void sm_attention_f32(const sm_attention_plan *plan, const float *queries, const float *keys, const float *values,
                      float *out, void *scratch) {
  const int32_t blocks = sm_groups_of(plan->keys, 8);
  const int32_t stride = 8 * blocks;
  float *scores = scratch;
  float *own_keys = scores + stride; /* transposed */
  float *terms = own_keys + plan->depth * stride;
  sm_fill_floats(own_keys, plan->depth * stride + 1, 0.0f);

  for (int32_t head = 0; head < plan->heads; head++) {
    for (int32_t i = 0; i < plan->depth; i++) {
      const float *first = keys + head * plan->depth + i;
      SM_ROW(sm_read_row_f32)(first, plan->heads * plan->depth, own_keys + i * stride, plan->keys);
    }
    for (int32_t query = 0; query < plan->queries; query++) {
      const int32_t token = query * plan->heads + head;
      for (int32_t i = 0; i < plan->depth; i++) {
        terms[1 + i] = plan->gain * queries[token * plan->depth + i];
      }
      SM_ROW(sm_weigh_rows_f32)(own_keys, terms, scores, blocks, stride, plan->depth);
      add_bias(plan, head, query, (cell *)scores);
      sm_softmax_f32(1, plan->keys, scores, scores);
      for (int32_t i = 0; i < plan->width; i++) {
        const float *first = values + head * plan->width + i;
        out[token * plan->width + i] = weighted_sum(scores, first, plan->heads * plan->width, plan->keys);
      }
    }
  }
}
