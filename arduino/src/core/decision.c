#include "decision.h"

#include "float_math.h"
#include "outputs.h"
#include "tensor.h"

static uint32_t batch_up_to(const sm_smoother *smoother, uint32_t end) {
  return end - smoother->position < SM_SMOOTHER_BATCH ? end - smoother->position : SM_SMOOTHER_BATCH;
}

#if SM_SMOOTHING

/* A cubic Savitzky-Golay filter weighs the sample at offset k by (PEAK - 15 k^2) / TOTAL, so three running sums give
   its output at a cost that does not grow with its span. They are integers, which do not drift. */
#define HALF_SPAN (SM_SMOOTHING / 2)
#define SPREAD (3LL * HALF_SPAN * HALF_SPAN + 3 * HALF_SPAN - 1)
#define PEAK (3 * SPREAD)
#define TOTAL (SM_SMOOTHING * (4LL * HALF_SPAN * HALF_SPAN + 4 * HALF_SPAN - 3))
#define LAST_CENTRE (SM_OUTPUTS - 1 - HALF_SPAN)
/* The size that a float output's largest value is scaled to: a span of them still adds up in 32 bits. */
#define LARGEST_WHOLE (SM_SMOOTHING < 256 ? 0x1p23f : 0x1p18f)

/* Finds the gain that scales float outputs to integers. They may be logits, so their range is not known beforehand.
   A power of two scales without rounding. */
static float float_gain(const float *values) {
  float largest = 0x1p-20f;
  float gain = LARGEST_WHOLE * 0x1p20f;
  for (const float *end = values + SM_OUTPUTS; values < end; values++) {
    for (; __builtin_fabsf(*values) > largest; largest *= 2) {
      gain /= 2;
    }
  }
  return __builtin_isinf(largest) ? 0 : gain;
}

SM_INLINE int32_t whole_value(const sm_tensor *output, sm_dtype dtype, float gain, uint32_t index) {
  if (dtype == SM_INT16) {
    return ((const int16_t *)output->data)[index];
  }
  if (dtype == SM_INT8) {
    return ((const int8_t *)output->data)[index] - output->zero_point;
  }
  return sm_round(((const float *)output->data)[index] * gain);
}

/* Converts to float by two FPU conversions, where a cast would call a slow library routine. */
SM_INLINE float to_float(int64_t value) {
  int32_t low = (int32_t)value;
  return (float)(int32_t)((value - low) >> 32) * 0x1p32f + (float)low;
}

/* With 1 and k, these polynomials are orthogonal over the offsets -HALF_SPAN..HALF_SPAN. */
SM_INLINE float quadratic(float k) {
  return k * k - (float)(HALF_SPAN * (HALF_SPAN + 1)) / 3;
}
SM_INLINE float cubic(float k) {
  return k * (k * k - (float)SPREAD / 5);
}

static void fit_edge(const sm_tensor *values, uint32_t centre, float *edge) {
  float sums[4] = {0, 0, 0, 0};
  float norms[4] = {SM_SMOOTHING, 0, 0, 0};
  for (int32_t offset = -HALF_SPAN; offset <= HALF_SPAN; offset++) {
    float sample = sm_tensor_read(values, centre + (uint32_t)offset);
    float k = (float)offset;
    sums[0] += sample;
    sums[1] += sample * k;
    sums[2] += sample * quadratic(k);
    sums[3] += sample * cubic(k);
    norms[1] += k * k;
    norms[2] += quadratic(k) * quadratic(k);
    norms[3] += cubic(k) * cubic(k);
  }
  for (int degree = 0; degree < 4; degree++) {
    edge[degree] = sums[degree] / norms[degree];
  }
}

SM_INLINE float edge_value(const float *edge, float k) {
  return edge[0] + edge[1] * k + edge[2] * quadratic(k) + edge[3] * cubic(k);
}

/* Smooths the next `count` outputs. It is inlined once for each type, which keeps the choice out of the loop. */
SM_INLINE void slide(sm_smoother *smoother, sm_dtype dtype, float *probabilities, uint32_t count) {
  const sm_tensor output = smoother->output;
  const float gain = smoother->gain;
  const float unit = (dtype == SM_FLOAT32 ? 1 / gain : output.scale) / (float)TOTAL;
  int32_t sum = smoother->moments.sum;
  int64_t first = smoother->moments.first;
  int64_t second = smoother->moments.second;
  for (uint32_t centre = smoother->position, end = centre + count; centre < end; centre++) {
    int32_t leaving = whole_value(&output, dtype, gain, centre - HALF_SPAN - 1);
    int32_t entering = whole_value(&output, dtype, gain, centre + HALF_SPAN);
    second += sum - 2 * first + (int64_t)entering * (HALF_SPAN * HALF_SPAN) +
              (int64_t)leaving * -((HALF_SPAN + 1) * (HALF_SPAN + 1));
    first += (int64_t)leaving * (HALF_SPAN + 1) + (int64_t)entering * HALF_SPAN - sum;
    sum += entering - leaving;
    *probabilities++ = to_float(PEAK * sum - 15 * second) * unit;
  }
  smoother->moments = (sm_moments){sum, first, second};
}

void sm_smoother_start(sm_smoother *smoother, const sm_tensor *output) {
  sm_moments moments = {0, 0, 0};
  smoother->output = *output;
  const sm_dtype dtype = smoother->output.dtype;
  smoother->gain = dtype == SM_FLOAT32 ? float_gain(smoother->output.data) : 1;
  for (int32_t offset = -HALF_SPAN; offset <= HALF_SPAN; offset++) {
    int32_t sample = whole_value(&smoother->output, dtype, smoother->gain, (uint32_t)(HALF_SPAN + offset));
    moments.sum += sample;
    moments.first += (int64_t)sample * offset;
    moments.second += (int64_t)sample * (offset * offset);
  }
  smoother->moments = moments;
  smoother->position = 0;
}

uint32_t sm_smoother_next(sm_smoother *smoother, float *probabilities) {
  uint32_t position = smoother->position;
  uint32_t count;
  if (position > HALF_SPAN && position <= LAST_CENTRE) {
    count = batch_up_to(smoother, LAST_CENTRE + 1);
    if (smoother->output.dtype == SM_INT8) {
      slide(smoother, SM_INT8, probabilities, count);
    } else if (smoother->output.dtype == SM_INT16) {
      slide(smoother, SM_INT16, probabilities, count);
    } else {
      slide(smoother, SM_FLOAT32, probabilities, count);
    }
  } else {
    uint32_t centre = position <= HALF_SPAN ? HALF_SPAN : LAST_CENTRE;
    count = batch_up_to(smoother, position <= HALF_SPAN ? HALF_SPAN + 1 : SM_OUTPUTS);
    if (position == 0 || position == LAST_CENTRE + 1) {
      fit_edge(&smoother->output, centre, smoother->edge);
    }
    for (uint32_t index = 0; index < count; index++) {
      probabilities[index] = edge_value(smoother->edge, (float)(position + index) - (float)centre);
    }
  }
  smoother->position += count;
  return count;
}

/* Takes a value, and gives the smoothed ones that are ready. Each value is stored twice, a span apart, so that the
   newest span always lies in one piece. */
uint32_t sm_running_smoother_put(sm_running_smoother *smoother, float value, float *smoothed) {
  smoother->values[smoother->next] = smoother->values[smoother->next + SM_SMOOTHING] = value;
  if (++smoother->next == SM_SMOOTHING) {
    smoother->next = 0;
  }
  if (smoother->is_full) {
    const float *centre = smoother->values + smoother->next + HALF_SPAN;
    float sum = (float)PEAK * centre[0];
    for (int32_t k = 1; k <= HALF_SPAN; k++) {
      sum += (float)((int32_t)PEAK - 15 * k * k) * (centre[-k] + centre[k]);
    }
    *smoothed = sum / (float)TOTAL;
    return 1;
  }
  if (smoother->next) {
    return 0;
  }
  const sm_tensor first_span = {smoother->values, SM_SMOOTHING, SM_FLOAT32, 1, 0};
  float edge[4];
  fit_edge(&first_span, HALF_SPAN, edge);
  for (int32_t k = -HALF_SPAN; k <= 0; k++) {
    *smoothed++ = edge_value(edge, (float)k);
  }
  smoother->is_full = true;
  return HALF_SPAN + 1;
}

#else

void sm_smoother_start(sm_smoother *smoother, const sm_tensor *output) {
  smoother->output = *output;
  smoother->position = 0;
}

uint32_t sm_smoother_next(sm_smoother *smoother, float *probabilities) {
  uint32_t count = batch_up_to(smoother, SM_OUTPUTS);
  for (uint32_t index = 0; index < count; index++) {
    probabilities[index] = sm_tensor_read(&smoother->output, smoother->position++);
  }
  return count;
}

#endif

#if !SM_HAS_LABELS

void sm_decide(const sm_tensor *output, uint8_t *labels) {
  (void)output;
  (void)labels;
}

#elif SM_EXCLUSIVE

void sm_decide(const sm_tensor *output, uint8_t *labels) {
  for (uint32_t position = 0; position < SM_OUTPUT_LENGTH; position++) {
    int32_t chosen = sm_label_at(output, position);
    labels[position] = (uint8_t)chosen;
    if (!SM_PER_SAMPLE) {
      labels[1] = (uint8_t)(chosen >> 8);
    }
  }
}

#else

void sm_decide(const sm_tensor *output, uint8_t *labels) {
  sm_smoother smoother;
  float probabilities[SM_SMOOTHER_BATCH];
  sm_smoother_start(&smoother, output);
  for (uint32_t first = 0, count; (count = sm_smoother_next(&smoother, probabilities)); first += count) {
    for (uint32_t index = 0; index < count; index++) {
      labels[first + index] = probabilities[index] > sm_thresholds[SM_TASK == SM_MULTILABEL ? first + index : 0];
    }
  }
}

#endif
