#include "outputs.h"

#include "float_math.h"
#include "tensor.h"

static float read_output(const sm_tensor *output, uint32_t position, uint32_t value) {
  return sm_tensor_read(output, SM_CHANNELS_LAST ? position * SM_VALUES + value : value * SM_OUTPUT_LENGTH + position);
}

float sm_probability(float output) {
  if (SM_RETURNS == SM_PROBABILITIES) {
    return output;
  }
  if (SM_RETURNS == SM_LOG_PROBABILITIES) {
    return output < 0 ? sm_exponential(output) : 1;
  }
  float odds = sm_exponential(-__builtin_fabsf(output));
  return (output < 0 ? odds : 1) / (1 + odds);
}

static void softmax(float *values) {
  float largest = values[0];
  float sum = 0;
  for (uint32_t index = 0; index < SM_VALUES; index++) {
    largest = values[index] > largest ? values[index] : largest;
  }
  for (uint32_t index = 0; index < SM_VALUES; index++) {
    sum += values[index] = sm_exponential(values[index] - largest);
  }
  for (uint32_t index = 0; index < SM_VALUES; index++) {
    values[index] /= sum;
  }
}

void sm_read_values(const sm_tensor *output, uint32_t position, float *values) {
  for (uint32_t index = 0; index < SM_VALUES; index++) {
    float value = read_output(output, position, index);
    values[index] = SM_EXCLUSIVE ? value : sm_probability(value);
  }
  if (SM_EXCLUSIVE && SM_RETURNS != SM_PROBABILITIES) {
    softmax(values);
  }
}

/* The exporter has put sm_thresholds into the output's own units, so no label needs an exponential. */
int32_t sm_label_at(const sm_tensor *output, uint32_t position) {
  float best = read_output(output, position, 0);
  if (!SM_EXCLUSIVE) {
    return SM_HAS_LABELS && SM_VALUES == 1 ? best > sm_thresholds[0] : -1;
  }
  if (SM_CLASS_THRESHOLD) {
    return read_output(output, position, 1) - (SM_RETURNS == SM_PROBABILITIES ? 0 : best) > sm_thresholds[0];
  }
  int32_t chosen = 0;
  for (uint32_t index = 1; index < SM_VALUES; index++) {
    float value = read_output(output, position, index);
    if (value > best) {
      best = value;
      chosen = (int32_t)index;
    }
  }
  return chosen;
}
