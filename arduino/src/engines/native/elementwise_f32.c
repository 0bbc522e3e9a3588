#include "support.h"

SM_INLINE void combine(const sm_walk *walk, bool add, const float *first, const float *second, float *out) {
  for (int32_t line = 0; line < sm_lines(walk); line++) {
    const float *a = first + sm_line_start(walk, walk->first, line);
    const float *b = second + sm_line_start(walk, walk->second, line);
    for (int32_t left = walk->counts[3]; left > 0; left--, a += walk->first[3], b += walk->second[3]) {
      *out++ = add ? *a + *b : *a * *b;
    }
  }
}

void sm_add_f32(const sm_walk *walk, const float *first, const float *second, float *out) {
  combine(walk, true, first, second, out);
}

void sm_mul_f32(const sm_walk *walk, const float *first, const float *second, float *out) {
  combine(walk, false, first, second, out);
}

SM_INLINE float clamp(float value, float low, float high) {
  return value < low ? low : value > high ? high : value;
}

/* A power of two times a series in what is left; the firmware has no libm. Relative error is under 3e-7. */
static float exponential(float x) {
  const float log2_e = 1.44269504f;
  const float ln2_high = 0.693359375f;
  const float ln2_low = -2.12194440e-4f;
  x = clamp(x, -80.0f, 80.0f);
  const int32_t biased = (int32_t)(x * log2_e + 127.5f);
  const float twos = (float)(biased - 127);
  const float rest = x - twos * ln2_high - twos * ln2_low;
  const union {
    int32_t bits;
    float value;
  } power = {biased << 23};
  const float tail = 1 / 6.0f + rest * (1 / 24.0f + rest * (1 / 120.0f + rest * (1 / 720.0f)));
  return power.value * (1.0f + rest * (1.0f + rest * (0.5f + rest * tail)));
}

/* The exponent, and a series in what is left of a positive x. */
static float logarithm(float x) {
  const int32_t root_half_bits = 0x3F3504F3;
  union {
    float value;
    int32_t bits;
  } rest = {x < 1e-37f ? 1e-37f : x};
  const int32_t twos = (rest.bits - root_half_bits) >> 23;
  rest.bits -= twos * (1 << 23);
  const float ratio = (rest.value - 1.0f) / (rest.value + 1.0f);
  const float square = ratio * ratio;
  return (float)twos * 0.693147181f + ratio * (2.0f + square * (2 / 3.0f + square * (0.4f + square * (2 / 7.0f))));
}

/* A series in what is left after whole half turns. */
static float sine(float x) {
  const float pi_high = 3.140625f;
  const float pi_low = 9.67653590e-4f;
  x = clamp(x, -1e6f, 1e6f);
  const int32_t turns = (int32_t)(x * 0.318309886f + (x < 0.0f ? -0.5f : 0.5f));
  const float rest = x - (float)turns * pi_high - (float)turns * pi_low;
  const float square = rest * rest;
  const float tail = -1 / 5040.0f + square * (1 / 362880.0f - square * (1 / 39916800.0f));
  const float value = rest * (1.0f + square * (-1 / 6.0f + square * (1 / 120.0f + square * tail)));
  return turns & 1 ? -value : value;
}

/* The instruction itself, since the compiler would call the maths library for a negative x. */
SM_INLINE float square_root(float x) {
#if defined(__arm__) && defined(__ARM_FP)
  __asm__("vsqrt.f32 %0, %0" : "+t"(x));
  return x;
#else
  return __builtin_sqrtf(x);
#endif
}

SM_INLINE float activate(sm_activation activation, float alpha, float x) {
  switch (activation) {
    case SM_RELU:
      return x > 0.0f ? x : 0.0f;
    case SM_RELU6:
      return clamp(x, 0.0f, 6.0f);
    case SM_LEAKY_RELU:
      return x > 0.0f ? x : alpha * x;
    case SM_ELU:
      return x > 0.0f ? x : exponential(x) - 1.0f;
    case SM_LOGISTIC:
      return 1.0f / (1.0f + exponential(-x));
    case SM_TANH:
      return 1.0f - 2.0f / (1.0f + exponential(2.0f * x));
    case SM_HARD_SWISH:
      return x * clamp(x + 3.0f, 0.0f, 6.0f) * (1 / 6.0f);
    case SM_LOG:
      return logarithm(x);
    case SM_EXP:
      return exponential(x);
    case SM_SQRT:
      return square_root(x);
    case SM_RECIPROCAL:
      return clamp(1.0f / x, -__FLT_MAX__, __FLT_MAX__);
    case SM_SIN:
      return sine(x);
    default:
      return x;
  }
}

void sm_activate_f32(sm_activation activation, float alpha, int32_t count, const float *in, float *out) {
  if (activation == SM_NONE && in == out) {
    return;
  }
  /* The common ones get a loop with no switch inside it. */
  if (activation == SM_RELU) {
    for (int32_t i = 0; i < count; i++) {
      out[i] = activate(SM_RELU, alpha, in[i]);
    }
  } else if (activation == SM_ELU) {
    for (int32_t i = 0; i < count; i++) {
      out[i] = activate(SM_ELU, alpha, in[i]);
    }
  } else {
    for (int32_t i = 0; i < count; i++) {
      out[i] = activate(activation, alpha, in[i]);
    }
  }
}

void sm_softmax_f32(int32_t rows, int32_t depth, const float *in, float *out) {
  for (; rows > 0; rows--, in += depth, out += depth) {
    float largest = in[0];
    float sum = 0.0f;
    for (int32_t i = 1; i < depth; i++) {
      largest = in[i] > largest ? in[i] : largest;
    }
    for (int32_t i = 0; i < depth; i++) {
      sum += out[i] = exponential(in[i] - largest);
    }
    for (int32_t i = 0; i < depth; i++) {
      out[i] /= sum;
    }
  }
}
