/* Wraps single FPU instructions that C offers only in a maths library. Other processors take the plain branches. */
#ifndef SM_FLOAT_MATH_H
#define SM_FLOAT_MATH_H

#include <stdint.h>

#if defined(__ARM_ARCH_PROFILE) && __ARM_ARCH_PROFILE == 'M' && defined(__ARM_FP) && defined(__GNUC__)
#define SM_HAS_FPU 1
#else
#define SM_HAS_FPU 0
#endif

#define SM_INLINE static inline __attribute__((always_inline))

SM_INLINE float sm_square_root(float value) {
#if SM_HAS_FPU
  __asm__("vsqrt.f32 %0, %0" : "+t"(value));
  return value;
#else
  return __builtin_sqrtf(value);
#endif
}

SM_INLINE uint16_t sm_float16_bits(float value) {
  uint16_t bits;
#if SM_HAS_FPU
  __asm__("vcvtb.f16.f32 %0, %0" : "+t"(value));
  __builtin_memcpy(&bits, &value, sizeof bits);
#else
  uint32_t word;
  __builtin_memcpy(&word, &value, sizeof word);
  const uint32_t size = word & 0x7FFFFFFFu;
  if (size >= 0x47800000u) { /* 65536 and up */
    bits = size > 0x7F800000u ? 0x7E00 : 0x7C00;
  } else if (size < 0x38800000u) { /* under the least normal float16, which counts in steps of 2^-24 */
    bits = (uint16_t)__builtin_rintf(__builtin_fabsf(value) * 16777216.0f);
  } else { /* a new exponent bias, and 13 bits fewer, with ties to even */
    bits = (uint16_t)((size - 0x38000000u + 0xFFFu + (size >> 13 & 1)) >> 13);
  }
  bits = (uint16_t)(bits | (word >> 16 & 0x8000u));
#endif
  return bits;
}

/* Rounds to nearest, ties to even. Saturates, and makes NaN zero. */
SM_INLINE int32_t sm_round(float value) {
#if SM_HAS_FPU
  int32_t rounded;
  __asm__("vcvtr.s32.f32 %1, %1\n\tvmov %0, %1" : "=r"(rounded), "+t"(value));
  return rounded;
#else
  if (__builtin_fabsf(value) < 2147483648.0f) {
    return (int32_t)__builtin_rintf(value);
  }
  return value > 0 ? INT32_MAX : value < 0 ? INT32_MIN : 0;
#endif
}

SM_INLINE float sm_lesser(float a, float b) {
  return a < b ? a : b;
}
SM_INLINE float sm_greater(float a, float b) {
  return a > b ? a : b;
}

/* Computes exp(x) for x < 88, to float32's rounding, as a power of two times a short series for what is left. */
static inline float sm_exponential(float x) {
  if (!(x > -87)) {
    return 0;
  }
  const int32_t halvings = sm_round(x * -1.44269504f);
  const float rest = x + (float)halvings * 0.693359375f - (float)halvings * 2.12194440e-4f;
  const float tail = 1 / 24.0f + rest * (1 / 120.0f + rest * (1 / 720.0f));
  const float series = 1 + rest * (1 + rest * (1 / 2.0f + rest * (1 / 6.0f + rest * tail)));
  const uint32_t bits = (uint32_t)(127 - halvings) << 23;
  float power;
  __builtin_memcpy(&power, &bits, sizeof power);
  return series * power;
}

SM_INLINE int32_t sm_clamp(int32_t value, int32_t low, int32_t high) {
  return value < low ? low : value > high ? high : value;
}

#endif
