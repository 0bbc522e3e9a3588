/* Small pieces that the kernels share. They are forced inline, because -Os would otherwise call them. */
#ifndef SM_SUPPORT_H
#define SM_SUPPORT_H

#include "kernels.h"
#include "rows.h"

#define SM_INLINE static inline __attribute__((always_inline))

/* Runs `body(i)` on a few neighbouring values at a time, then `advance(count)`; -Os unrolls nothing by itself. */
#define SM_UNROLLED(count, body, advance)                       \
  do {                                                          \
    for (int32_t eights = (count) >> 3; eights > 0; eights--) { \
      body(0);                                                  \
      body(1);                                                  \
      body(2);                                                  \
      body(3);                                                  \
      body(4);                                                  \
      body(5);                                                  \
      body(6);                                                  \
      body(7);                                                  \
      advance(8);                                               \
    }                                                           \
    for (int32_t rest = (count) & 7; rest > 0; rest--) {        \
      body(0);                                                  \
      advance(1);                                               \
    }                                                           \
  } while (0)

/* A word at any address, which the Cortex-M4 loads and stores in one instruction. */
typedef struct __attribute__((packed, may_alias)) {
  uint32_t bits;
} sm_any_word;

#define SM_WORD(address) (((sm_any_word *)(address))->bits)

SM_INLINE int32_t sm_min(int32_t a, int32_t b) {
  return a < b ? a : b;
}

SM_INLINE int32_t sm_max(int32_t a, int32_t b) {
  return a > b ? a : b;
}

SM_INLINE int32_t sm_groups_of(int32_t count, int32_t size) {
  return (count + size - 1) / size;
}

/* The rounded high half of 2 * value * M, given M doubled and wrapped. */
SM_INLINE int32_t sm_multiply(int32_t value, int32_t multiplier) {
#if SM_TUNED
  int32_t product;
  __asm__("smmlar %0, %1, %2, %1" : "=r"(product) : "r"(value), "r"(multiplier));
  return product;
#else
  return (int32_t)(value + (((int64_t)value * multiplier + 0x80000000LL) >> 32));
#endif
}

/* Divides by 2 to the power of `bits`, which is at least 1, rounding halves away from zero. */
SM_INLINE int32_t sm_round_shift(int32_t value, int32_t bits) {
  return (((value + (value >> 31)) >> (bits - 1)) + 1) >> 1;
}

SM_INLINE int32_t sm_rescale(int32_t value, const sm_scaling *scaling) {
  if (scaling->shift >= 0) {
    return sm_multiply((int32_t)((uint32_t)value << scaling->shift), scaling->multiplier);
  }
  return sm_round_shift(sm_multiply(value, scaling->multiplier), -scaling->shift);
}

SM_INLINE int8_t sm_clamp(int32_t value, const sm_range *range) {
  return (int8_t)sm_min(sm_max(value, range->low), range->high);
}

SM_INLINE int8_t sm_requantise(int32_t sum, const sm_scaling *scaling, const sm_range *range) {
  return sm_clamp(sm_rescale(sum + scaling->bias, scaling) + range->zero_point, range);
}

/* Halve, then saturate: to 0..255, and to -128..127. */
SM_INLINE int32_t sm_halve_unsigned(int32_t value) {
#if SM_TUNED
  __asm__("usat %0, #8, %0, asr #1" : "+r"(value));
  return value;
#else
  return sm_min(sm_max(value >> 1, 0), 255);
#endif
}

SM_INLINE int32_t sm_halve_signed(int32_t value) {
#if SM_TUNED
  __asm__("ssat %0, #8, %0, asr #1" : "+r"(value));
  return value;
#else
  return sm_min(sm_max(value >> 1, -128), 127);
#endif
}

/* Rounds a value of under 2^30 to a whole number, with halves away from zero. */
SM_INLINE int32_t sm_round_away(float value) {
  /* Doubling is exact, where adding a half could round up what is just under one. */
  const int32_t halves = (int32_t)(2.0f * value);
  return halves - halves / 2;
}

/* The same for any value. It stops well outside int16's range. */
SM_INLINE int32_t sm_nearest_level(float steps) {
  const float far = 65536.0f;
  return sm_round_away(steps > -far ? (steps < far ? steps : far) : -far);
}

/* Requantises one channel's sums into every `stride`-th byte. `out` may be `sums` if the stride is 1. */
void sm_requantise_row(const int32_t *sums, int32_t count, const sm_scaling *scaling, const sm_range *range,
                       int8_t *out, int32_t stride);

/* Where a walk's `line`-th innermost loop starts in a tensor with these strides. */
SM_INLINE int32_t sm_line_start(const sm_walk *walk, const int32_t *strides, int32_t line) {
  const int32_t plane = line / walk->counts[2];
  return plane / walk->counts[1] * strides[0] + plane % walk->counts[1] * strides[1] +
         line % walk->counts[2] * strides[2];
}

SM_INLINE int32_t sm_lines(const sm_walk *walk) {
  return walk->counts[0] * walk->counts[1] * walk->counts[2];
}

/* Copies what a kernel covers at output (row, time): `run_bytes` from each position, with `fill` outside. */
void sm_copy_patch(const sm_geometry *geometry, int32_t row, int32_t time, const void *in, int32_t position_bytes,
                   int32_t run_bytes, int32_t fill, void *patch);

/* VMUL and VADD kept apart take two cycles, where the compiler's own fused form takes three. */
SM_INLINE float sm_product(float a, float b) {
  float product = a * b;
#if SM_TUNED
  __asm__("" : "+t"(product));
#endif
  return product;
}

SM_INLINE float sm_half_to_float(uint16_t half) {
  union {
    uint32_t bits;
    float value;
  } word = {half};
#if SM_TUNED
  __asm__("vcvtb.f32.f16 %0, %0" : "+t"(word.value));
  return word.value;
#else
  word.bits = (word.bits & 0x8000u) << 16 | (word.bits & 0x7FFFu) << 13;
  return word.value * 0x1p112f;
#endif
}

SM_INLINE float sm_float_at(sm_floats floats, int32_t index) {
  return floats.half ? sm_half_to_float(((const uint16_t *)floats.values)[index])
                     : ((const float *)floats.values)[index];
}

/* Reads `count` values, every `stride`-th from `first`, as float32. */
void sm_read_floats(sm_floats floats, int32_t first, int32_t stride, int32_t count, float *out);

void sm_fill_floats(float *out, int32_t count, float value);

typedef struct {
  int32_t start, stop;
} sm_span;

/* Which of `count` steps of `stride` from `index` land in 0..length - 1. */
SM_INLINE sm_span sm_steps_inside(int32_t index, int32_t stride, int32_t count, int32_t length) {
  const int32_t start = sm_min(count, sm_groups_of(sm_max(-index, 0), stride));
  const sm_span span = {start, sm_max(start, sm_min(count, sm_groups_of(sm_max(length - index, 0), stride)))};
  return span;
}

/* Writes `count` values: those of `inside` as sm_read_floats gives them, and zeros around. */
void sm_read_padded(sm_floats floats, int32_t first, int32_t stride, sm_span inside, int32_t count, float *out);

#endif
