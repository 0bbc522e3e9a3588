/* Moves real values into and out of an engine's tensors. */
#ifndef SM_TENSOR_H
#define SM_TENSOR_H

#include "../engines/engine.h"
#include "../model/signal_constants.h"

uint32_t sm_tensor_bytes(const sm_tensor *tensor);

/* Stores (values[i] - centre) * gain + bias from index `first` on, with room between them for the channels that the
   model's input interleaves. */
void sm_tensor_write(const sm_tensor *tensor, uint32_t first, const float *values, uint32_t count, float centre,
                     float gain, float bias);

/* Returns where a channel starts in an input that holds `length` samples of each. */
static inline uint32_t sm_channel_start(uint32_t channel, uint32_t length) {
  return channel / SM_INTERLEAVE * length * SM_INTERLEAVE + channel % SM_INTERLEAVE;
}

/* Reads a real value from int8, int16 or float32, the types that an output can have. */
static inline __attribute__((always_inline)) float sm_tensor_read(const sm_tensor *tensor, uint32_t index) {
  if (tensor->dtype == SM_FLOAT32) {
    return ((const float *)tensor->data)[index];
  }
  if (tensor->dtype == SM_INT16) {
    return (float)((const int16_t *)tensor->data)[index] * tensor->scale;
  }
  return (float)(((const int8_t *)tensor->data)[index] - tensor->zero_point) * tensor->scale;
}

#endif
