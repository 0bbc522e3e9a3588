#include "tensor.h"

#include "float_math.h"

uint32_t sm_tensor_bytes(const sm_tensor *tensor) {
  return tensor->count * (tensor->dtype == SM_INT8 ? 1 : tensor->dtype == SM_FLOAT32 ? 4 : 2);
}

void sm_tensor_write(const sm_tensor *tensor, uint32_t first, const float *values, uint32_t count, float centre,
                     float gain, float bias) {
  const float *end = values + count;
  if (tensor->dtype == SM_INT8) {
    int8_t *next = (int8_t *)tensor->data + first;
    gain /= tensor->scale;
    bias = bias / tensor->scale + (float)tensor->zero_point;
    for (; values < end; next += SM_INTERLEAVE) {
      *next = (int8_t)sm_clamp(sm_round((*values++ - centre) * gain + bias), INT8_MIN, INT8_MAX);
    }
  } else if (tensor->dtype == SM_INT16) {
    int16_t *next = (int16_t *)tensor->data + first;
    gain /= tensor->scale;
    bias /= tensor->scale;
    for (; values < end; next += SM_INTERLEAVE) {
      *next = (int16_t)sm_clamp(sm_round((*values++ - centre) * gain + bias), INT16_MIN, INT16_MAX);
    }
  } else if (tensor->dtype == SM_FLOAT16) {
    uint16_t *next = (uint16_t *)tensor->data + first;
    for (; values < end; next += SM_INTERLEAVE) {
      *next = sm_float16_bits((*values++ - centre) * gain + bias);
    }
  } else {
    float *next = (float *)tensor->data + first;
    for (; values < end; next += SM_INTERLEAVE) {
      *next = (*values++ - centre) * gain + bias;
    }
  }
}
