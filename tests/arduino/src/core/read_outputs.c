/* Hands outputs.c a float tensor from Python. */
#include "core/outputs.h"

int32_t read_position(float *outputs, uint32_t position, float *values) {
  const sm_tensor output = {.data = outputs, .count = SM_OUTPUTS, .dtype = SM_FLOAT32, .scale = 1};
  sm_read_values(&output, position, values);
  return sm_label_at(&output, position);
}
