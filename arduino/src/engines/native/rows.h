/* The inner loops. Each has a plain C form that defines its result, and a Cortex-M4 form in assembly, whose speed
 * does not depend on the compiler or on flags that the Arduino IDE does not let users change. */
#ifndef SM_ROWS_H
#define SM_ROWS_H

/* The assembly needs a Cortex-M with the DSP instructions and an FPU: an M4, M7, M33 or later. Builds often tell the
   assembler of no FPU, or of no processor at all. It therefore assembles the loops unless it knows of a processor that
   lacks the instructions, and the linker drops them if the C code calls none. */
#if defined(SM_PLAIN_C) || !defined(__arm__) || !defined(__GNUC__) || defined(__linux__)
#define SM_TUNED 0
#elif defined(__ASSEMBLER__) && !defined(__ARM_ARCH_PROFILE)
#define SM_TUNED 1
#elif defined(__ARM_ARCH_PROFILE) && __ARM_ARCH_PROFILE == 77 /* 'M' */ && defined(__ARM_FEATURE_DSP) && \
    (defined(__ARM_FP) || defined(__ASSEMBLER__))
#define SM_TUNED 1
#else
#define SM_TUNED 0
#endif

/* A packed word holds two int8 values, one this many bits above the other. One 32x32-bit multiply then gives all
 * four products of two samples and two taps, in three fields of a 64-bit sum. */
#define SM_FIELD_BITS 21
/* Added to every sum of sm_fir_row, which keeps the fields positive. The taps' magnitudes must total under 8192. */
#define SM_FIELD_OFFSET (1 << (SM_FIELD_BITS - 1))
#define SM_FIR_MAX_STEPS 32

#ifndef __ASSEMBLER__

#include <stdint.h>

#if SM_TUNED
#define SM_ROW(name) name##_m4
#else
#define SM_ROW(name) name##_plain
#endif

#define SM_DECLARE_ROW(name, ...) \
  void name##_plain(__VA_ARGS__); \
  void name##_m4(__VA_ARGS__)

/* sums[1 + t] = offset + sum over k < 4 * steps of x[t + k] * w[k], for 1 + t < 6 * blocks; sums[0] is spoiled.
 * samples[i] packs x[2i] low and x[2i + 1] high, and taps[j] packs w[2j + 1] low and w[2j] high. */
SM_DECLARE_ROW(sm_fir_row_s8, const int32_t *samples, const int32_t *taps, int32_t *sums, int32_t blocks,
               int32_t steps);
/* The same, added to what `sums` holds. */
SM_DECLARE_ROW(sm_fir_row_add_s8, const int32_t *samples, const int32_t *taps, int32_t *sums, int32_t blocks,
               int32_t steps);

/* sums[i] = the dot product of `weights` and the 4 * words values at rows + i * stride, for i < 4 * quads. */
SM_DECLARE_ROW(sm_dot_rows_s8, const int8_t *rows, const int8_t *weights, int32_t *sums, int32_t quads, int32_t stride,
               int32_t words);

/* Four patches against each of `pairs` pairs of filters: sums[4 * filter + patch] is their dot product. For each of
 * 4 * steps pairs of taps, `patches` holds that pair of every patch in turn, and `weights` holds two int16 values: for
 * each tap, the first filter's weight plus 256 times the second's. Both are word-aligned, and steps is at most 32. */
SM_DECLARE_ROW(sm_dot_block_s8, const int16_t *patches, const int8_t *weights, int32_t *sums, int32_t pairs,
               int32_t steps);

/* The same sums, requantised into out[2 * pairs * patch + filter] at a zero point of -128. Each filter has a bias, a
 * multiplier and a negative shift in `scalings`, as an sm_scaling does. */
SM_DECLARE_ROW(sm_relu_block_s8, const int16_t *patches, const int8_t *weights, int8_t *out, int32_t pairs,
               int32_t steps, const void *scalings);

/* sums[t] = sum over r < 2 * pairs of rows[r * stride + t] * weights[r], for t < 4 * quads.
 * `weights` is word-aligned. */
SM_DECLARE_ROW(sm_weigh_rows_s8, const int8_t *rows, const int16_t *weights, int32_t *sums, int32_t quads,
               int32_t stride, int32_t pairs);

/* sums[t] += sum over k < 4 * steps of samples[t + k] * taps[k], for t < 8 * blocks.
 * It reads 8 * blocks + 4 * steps samples. */
SM_DECLARE_ROW(sm_fir_row_add_f32, const float *samples, const float *taps, float *sums, int32_t blocks, int32_t steps);

/* sums[t] = terms[0] + sum over r < count of rows[r * stride + t] * terms[1 + r], for t < 8 * blocks. */
SM_DECLARE_ROW(sm_weigh_rows_f32, const float *rows, const float *terms, float *sums, int32_t blocks, int32_t stride,
               int32_t count);
/* The same for float16 rows, each of which is word-aligned. */
SM_DECLARE_ROW(sm_weigh_rows_f16, const uint16_t *rows, const float *terms, float *sums, int32_t blocks, int32_t stride,
               int32_t count);

/* out[i] = values[i * stride], for i < count. */
SM_DECLARE_ROW(sm_read_row_f32, const float *values, int32_t stride, float *out, int32_t count);
SM_DECLARE_ROW(sm_read_row_f16, const uint16_t *values, int32_t stride, float *out, int32_t count);

#endif
#endif
