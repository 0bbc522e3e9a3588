/* A max pool on int16 values. It leaves padding out, as TFLite does. */
#include "halves.h"

static __attribute__((noinline)) void keep_larger(const int16_t *values, int32_t count, int16_t *most) {
#if SM_TUNED
  for (; count >= 2; count -= 2, values += 2, most += 2) {
    uint32_t larger;
    __asm__("ssub16 %0, %1, %2\n\tsel %0, %1, %2" : "=&r"(larger) : "r"(SM_WORD(values)), "r"(SM_WORD(most)) : "cc");
    SM_WORD(most) = larger;
  }
#endif
  for (int32_t i = 0; i < count; i++) {
    most[i] = (int16_t)sm_max(most[i], values[i]);
  }
}

void sm_max_pool_s16(const sm_geometry *shared, const sm_range *range, const int16_t *in, int16_t *out) {
  const sm_geometry geometry = *shared;
  const int32_t channels = geometry.in.channels;
  sm_fill_halves(out, sm_values_in(&geometry.out), range->low);
  for (int32_t row = 0; row < geometry.out.height; row++) {
    const int32_t top = row * geometry.height.stride - geometry.height.pad;
    const int32_t bottom = sm_min(top + geometry.height.kernel, geometry.in.height);
    for (int32_t time = 0; time < geometry.out.time; time++, out += channels) {
      const int32_t left = time * geometry.time.stride - geometry.time.pad;
      const int32_t right = sm_min(left + geometry.time.kernel, geometry.in.time);
      for (int32_t y = sm_max(top, 0); y < bottom; y++) {
        for (int32_t x = sm_max(left, 0); x < right; x++) {
          keep_larger(in + (y * geometry.in.time + x) * channels, channels, out);
        }
      }
    }
  }
}
