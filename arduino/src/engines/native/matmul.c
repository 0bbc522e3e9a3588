/* Products of two computed matrices, as in attention. */
#include "support.h"

/* With columns and depth rounded up to fours, scratch holds two sums for each column, a copy of the right matrix, and
 * one row of the left. */
void sm_matmul_s8(const sm_matmul_s8_params *params, const int8_t *left, const int8_t *right, int8_t *out,
                  void *scratch) {
  const sm_matmul_sizes sizes = params->sizes;
  const sm_scaling scaling = params->scaling;
  const sm_range range = params->range;
  const int32_t quads = sm_groups_of(sizes.columns, 4);
  const int32_t words = sm_groups_of(sizes.depth, 4);
  const int32_t stride = 4 * words;
  int32_t *sums = scratch;
  int32_t *offsets = sums + 4 * quads;
  int8_t *padded = (int8_t *)(offsets + 4 * quads);
  int8_t *row = padded + 4 * quads * stride;
  sm_fill(padded, 4 * quads * stride, 0);
  for (int32_t matrix = 0; matrix < sizes.matrices; matrix++) {
    for (int32_t column = 0; column < sizes.columns; column++, right += sizes.depth) {
      sm_copy_bytes(right, padded + column * stride, sizes.depth);
    }
    /* What a row of real zeros would give is taken off every sum. */
    sm_fill(row, stride, params->left_zero_point);
    SM_ROW(sm_dot_rows_s8)(padded, row, offsets, quads, stride, words);
    for (int32_t rows = sizes.rows; rows > 0; rows--, left += sizes.depth) {
      sm_copy_bytes(left, row, sizes.depth);
      SM_ROW(sm_dot_rows_s8)(padded, row, sums, quads, stride, words);
      for (int32_t i = 0; i < sizes.columns; i++) {
        *out++ = sm_requantise(sums[i] - offsets[i], &scaling, &range);
      }
    }
  }
}

SM_INLINE float dot(const float *a, const float *b, int32_t count) {
  float sum = 0.0f;
#define BODY(i) sum += sm_product(a[i], b[i])
#define ADVANCE(n) \
  do {             \
    a += n;        \
    b += n;        \
  } while (0)
  SM_UNROLLED(count, BODY, ADVANCE);
  return sum;
}

void sm_matmul_f32(const sm_matmul_sizes *sizes, const float *left, const float *right, float *out) {
  const int32_t columns = sizes->columns;
  const int32_t depth = sizes->depth;
  for (int32_t matrix = 0; matrix < sizes->matrices; matrix++, right += columns * depth) {
    for (int32_t row = 0; row < sizes->rows; row++, left += depth) {
      for (int32_t column = 0; column < columns; column++) {
        *out++ = dot(left, right + column * depth, depth);
      }
    }
  }
}
