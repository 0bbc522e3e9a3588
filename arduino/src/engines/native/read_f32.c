/* Fills rows of float32 from values that may be strided, padded or float16. */
#include "support.h"

void sm_fill_floats(float *out, int32_t count, float value) {
#define BODY(i) out[i] = value
#define ADVANCE(n) out += n
  SM_UNROLLED(count, BODY, ADVANCE);
}

void sm_read_floats(sm_floats floats, int32_t first, int32_t stride, int32_t count, float *out) {
  if (floats.half) {
    SM_ROW(sm_read_row_f16)((const uint16_t *)floats.values + first, stride, out, count);
  } else {
    SM_ROW(sm_read_row_f32)((const float *)floats.values + first, stride, out, count);
  }
}

void sm_read_padded(sm_floats floats, int32_t first, int32_t stride, sm_span inside, int32_t count, float *out) {
  if (inside.start > 0) {
    sm_fill_floats(out, inside.start, 0.0f);
  }
  if (inside.stop > inside.start) {
    sm_read_floats(floats, first, stride, inside.stop - inside.start, out + inside.start);
  }
  if (inside.stop < count) {
    sm_fill_floats(out + inside.stop, count - inside.stop, 0.0f);
  }
}

void sm_widen_f16(int32_t count, const uint16_t *in, float *out) {
  SM_ROW(sm_read_row_f16)(in, 1, out, count);
}
