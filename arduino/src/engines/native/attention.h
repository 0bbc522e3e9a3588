/* Scaled dot-product attention, one row of scores at a time. kernels.h states the conventions. */
#ifndef SM_ATTENTION_H
#define SM_ATTENTION_H

#include <stdint.h>

/* A score is gain * (query . key) + bias[head * bias_head_stride + query * bias_query_stride + key]. */
typedef struct {
  int32_t heads, queries, keys, depth, width;
  float gain;
  const float *bias; /* or NULL */
  int32_t bias_head_stride, bias_query_stride;
} sm_attention_plan;

typedef struct {
  sm_attention_plan plan; /* its scores are in steps of `weights` */
  const int16_t *weights; /* the softmax's exponentials: the last is for a row's highest score, and the first is 0 */
  int32_t weight_count;
  int32_t query_zero_point, value_zero_point, out_zero_point; /* that of the keys makes no difference */
  float value_scale, out_scale;
} sm_attention_s8_params;

/* Gives each query the mean of its head's values, weighted by the softmax of its scores.
 *   params   depth is at most 512, and the count of keys times the last weight at most 2^24
 *   queries  (queries, heads, depth)
 *   keys     (keys, heads, depth)
 *   values   (keys, heads, width)
 *   out      (queries, heads, width)
 *   scratch  keys * (10 + depth + width) + depth + 4 * width bytes, with all three rounded up to fours
 */
void sm_attention_s8(const sm_attention_s8_params *params, const int8_t *queries, const int8_t *keys,
                     const int8_t *values, int8_t *out, void *scratch);

/* Computes the same in float, with the same shapes.
 *   scratch  (1 + depth) * (1 + keys rounded up to eights) floats
 */
void sm_attention_f32(const sm_attention_plan *plan, const float *queries, const float *keys, const float *values,
                      float *out, void *scratch);

#endif
