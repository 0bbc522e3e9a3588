#include "../../core/float_math.h"
#include "kernels.h"

void sm_narrow_f32(int32_t count, const float *in, uint16_t *out) {
  for (int32_t i = 0; i < count; i++) {
    out[i] = sm_float16_bits(in[i]);
  }
}
