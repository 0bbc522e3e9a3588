/* Pools have no padding here: the exporter pads before them. */
#include "support.h"

/* Where the `line`-th row of the window at an output position starts. */
static int32_t line_start(const sm_geometry *geometry, int32_t position, int32_t line) {
  const int32_t y = position / geometry->out.time * geometry->height.stride + line;
  return (y * geometry->in.time + position % geometry->out.time * geometry->time.stride) * geometry->in.channels;
}

#if SM_TUNED
/* Four channels at a time: SSUB8 compares the bytes of two words, and SEL keeps the larger of each pair. */
static void max_pool_words(const sm_geometry *geometry, const int8_t *in, int8_t *out) {
  const int32_t channels = geometry->in.channels, span = geometry->time.kernel * channels;
  for (int32_t left = geometry->out.time; left > 0; left--, in += (geometry->time.stride - 1) * channels) {
    for (const int8_t *end = in + channels; in < end; in += 4, out += 4) {
      uint32_t most = SM_WORD(in), difference;
      for (int32_t tap = channels; tap < span; tap += channels) {
        __asm__("ssub8 %1, %0, %2\n\tsel %0, %0, %2" : "+r"(most), "=&r"(difference) : "r"(SM_WORD(in + tap)) : "cc");
      }
      SM_WORD(out) = most;
    }
  }
}
#endif

void sm_max_pool_s8(const sm_geometry *geometry, const sm_range *range, const int8_t *in, int8_t *out) {
  const int32_t channels = geometry->in.channels;
#if SM_TUNED
  if (channels % 4 == 0 && geometry->in.height == 1 && range->low == -128 && range->high == 127) {
    max_pool_words(geometry, in, out);
    return;
  }
#endif
  for (int32_t position = 0; position < geometry->out.height * geometry->out.time; position++, out += channels) {
    sm_fill(out, channels, range->low);
    for (int32_t line = 0; line < geometry->height.kernel; line++) {
      const int8_t *from = in + line_start(geometry, position, line);
      for (int32_t tap = 0; tap < geometry->time.kernel; tap++, from += channels) {
        for (int32_t i = 0; i < channels; i++) out[i] = (int8_t)sm_min(sm_max(out[i], from[i]), range->high);
      }
    }
  }
}

void sm_pool_f32(const sm_geometry *geometry, bool average, const float *in, float *out) {
  const int32_t channels = geometry->in.channels;
  const float share = 1.0f / (float)(geometry->height.kernel * geometry->time.kernel);
  for (int32_t position = 0; position < geometry->out.height * geometry->out.time; position++, out += channels) {
    for (int32_t i = 0; i < channels; i++) out[i] = average ? 0.0f : -__builtin_inff();
    for (int32_t line = 0; line < geometry->height.kernel; line++) {
      const float *from = in + line_start(geometry, position, line);
      for (int32_t tap = 0; tap < geometry->time.kernel; tap++, from += channels) {
        for (int32_t i = 0; i < channels; i++) {
          out[i] = average ? out[i] + share * from[i] : from[i] > out[i] ? from[i] : out[i];
        }
      }
    }
  }
}
