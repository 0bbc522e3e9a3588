/* The edges of int16 layers. All give TFLite Micro's values bit for bit. */
#include "halves.h"

void sm_requantise_s8_to_s16(const sm_scaling *shared, int32_t count, const int8_t *in, int16_t *out) {
  const sm_scaling scaling = *shared;
  for (const int8_t *end = in + count; in != end; in++) {
    *out++ = (int16_t)sm_saturate_s16(false, sm_rescale(*in + scaling.bias, &scaling));
  }
}

void sm_requantise_s16_to_s8(const sm_scaling *shared, int32_t zero_point, int32_t count, const int16_t *in,
                             int8_t *out) {
  const sm_scaling scaling = *shared;
  for (const int16_t *end = in + count; in != end; in++) {
    *out++ = (int8_t)sm_halve_signed(2 * sm_saturate_s16(false, sm_rescale(*in, &scaling) + zero_point));
  }
}

void sm_dequantise_s16(float scale, int32_t count, const int16_t *in, float *out) {
#define DEQUANTISE(i) out[i] = scale * (float)in[i]
#define DEQUANTISED(n) (in += n, out += n)
  SM_UNROLLED(count, DEQUANTISE, DEQUANTISED);
}

void sm_quantise_to_s16(float scale, int32_t count, const float *in, int16_t *out) {
  for (; count > 0; count--) {
    *out++ = (int16_t)sm_saturate_s16(false, sm_nearest_level(*in++ / scale));
  }
}
