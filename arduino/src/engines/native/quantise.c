/* The edges of a float island. Both give TFLite Micro's values bit for bit. */
#include "support.h"

void sm_dequantise_s8(float scale, int32_t zero_point, int32_t count, const int8_t *in, float *out) {
#define BODY(i) out[i] = scale * (float)(in[i] - zero_point)
#define ADVANCE(n) \
  do {             \
    in += n;       \
    out += n;      \
  } while (0)
  SM_UNROLLED(count, BODY, ADVANCE);
}

void sm_quantise_f32(float scale, int32_t zero_point, int32_t count, const float *in, int8_t *out) {
  for (; count > 0; count--) {
    *out++ = (int8_t)sm_min(sm_max(sm_nearest_level(*in++ / scale) + zero_point, -128), 127);
  }
}
