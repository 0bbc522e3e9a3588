/* The inner loops of the general int8 convolutions, which work on small tiles of outputs and requantise them while
 * they are still in registers. As in rows.h, each has a plain C form that defines its result, and one in assembly. */
#ifndef SM_TILES_H
#define SM_TILES_H

#include "rows.h"

/* A product tile is three positions by four channels. One call does at most this many, along the positions. */
#define SM_MOST_TILES 16
/* Added to each sum of a product tile, which keeps its field positive. A sum's weights may total 1/128 of this in
 * magnitude, or be any SM_SAFE_TAPS values. */
#define SM_TILE_OFFSET 0xFF000
#define SM_SAFE_TAPS 64
/* A folded scaling leaves this many bits below an output step. */
#define SM_FOLDED_BITS 14

/* What becomes of a tile's sums. */
#define SM_FINISH_RELU 0   /* requantised for a ReLU, so it does not matter how negative sums round */
#define SM_FINISH_LINEAR 1 /* requantised */
#define SM_FINISH_STORE 2  /* stored as int32 */
#define SM_FINISH_ADD 3    /* added to what is stored; for product tiles only */
/* Added to one of the first two, for depthwise tiles only: the output is int16, by a scaling's bias and multiplier. */
#define SM_FINISH_INT16 4

/* The samples in a row of sm_3x3_tiles_s8's planes, and the shift that costs it no instruction. */
#define SM_3X3_PITCH 26
#define SM_3X3_SHIFT 11

#ifndef __ASSEMBLER__

#include "kernels.h"

/* An sm_scaling and a zero point in the form that takes three instructions a sum, and gives the same byte. */
typedef struct {
  int32_t gain, bias, multiplier, nudge;
} sm_folded;

/* Four runs of int8 values, at `from` and three `offsets` from it. Each place along them becomes two packed words: the
 * first run's value low with the second's high, then the third's low with the fourth's high. This is done for `count`
 * such sets of runs, `step` bytes apart. */
typedef struct {
  int32_t offsets[3], length, step, count;
} sm_runs;

SM_DECLARE_ROW(sm_pack_runs_s8, const int8_t *from, int32_t *packed, const sm_runs *runs);

/* The same for the three patches of a product tile, which lie in RAM: the second run is also the third, so
 * offsets[1] is not read. */
SM_DECLARE_ROW(sm_pack_patches_s8, const int8_t *from, int32_t *packed, const sm_runs *runs);

/* Each of `taps` taps has two packed words in `patches`, of positions (0, 1) and (1, 2), and two in `filters`, of
 * channels (0, 1) and (2, 3). One multiply gives three fields, and the two that share a filter word hold all six
 * products. A requantised output goes to out[position * out_step + channel], and a sum, with SM_TILE_OFFSET, to
 * int32 number 3 * SM_MOST_TILES * channel + position. */
typedef struct {
  const int32_t *patches, *filters;
  void *out;
  int32_t out_step, tiles, taps;
  int32_t skipped_bytes; /* between one tile's last tap and the next tile's first; only if sums are kept */
  int32_t finish;
} sm_product_tiles;

SM_DECLARE_ROW(sm_product_tiles_s8, const sm_product_tiles *job, const sm_folded *four_scalings);

/* Copies `rows` rows of four neighbouring channels into four planes of int16, in words of two samples. A row is an
 * optional word of padding and a sample, `pairs` words of two samples, and an optional word of a sample and padding.
 * Steps and sizes are in bytes. */
typedef struct {
  int32_t lead, pairs, tail, row_step, plane_row_step;
  uint32_t padding; /* in each of its bytes */
  int32_t rows, column_step, plane_bytes;
} sm_planes;

SM_DECLARE_ROW(sm_split_planes_s8, const int8_t *from, int16_t *planes, const sm_planes *job);

/* Some neighbouring taps of four depthwise filters, as pairs of int16: (0, 1) and (1, 2) at a stride of 1, and (0, 1)
 * and (2, 3) at a stride of 2. `advance` is the bytes to the next step's samples, and is negative only in the last. */
typedef struct {
  uint32_t first[4], second[4];
  int32_t advance[4];
} sm_tap_step;

/* A depthwise tile is six neighbouring outputs of one channel, of which the first `count` are written, `out_step` bytes
 * apart. After a tile's last advance, `sample_step` more bytes lead to the next tile's samples. */
typedef struct {
  const int16_t *samples;
  const uint32_t *steps; /* &first[channel] of the first sm_tap_step */
  void *out;
  int32_t out_step, out_tile_step, sample_step, tiles, count, finish;
} sm_plane_tiles;

SM_DECLARE_ROW(sm_plane_tiles_s8, const sm_plane_tiles *job, const sm_folded *scaling);
SM_DECLARE_ROW(sm_strided_plane_tiles_s8, const sm_plane_tiles *job, const sm_folded *scaling);

/* For each of four channels, `rows` tiles down its plane, at a stride of 1 or 2 both ways. The first `count` of a
 * tile's six outputs are written, to out[row * out_row_step + column * out_step + channel]. */
typedef struct {
  const int16_t *samples;
  int8_t *out;
  int32_t count, out_step, out_row_step, rows, plane_bytes;
} sm_3x3_tiles;

SM_DECLARE_ROW(sm_3x3_tiles_s8, const sm_3x3_tiles *job, const sm_3x3_filter *four_filters);
SM_DECLARE_ROW(sm_strided_3x3_tiles_s8, const sm_3x3_tiles *job, const sm_3x3_filter *four_filters);

/* sums[8 * block + i] for `blocks` blocks of eight filters over 4 * `steps` inputs, which are int16. A block is eight
 * words that its sums start from, then for each two taps a word for each two filters. In both, the first filter's value
 * has 256 times the second's added; the second's sum must fit 24 bits. */
SM_DECLARE_ROW(sm_dense_blocks_s8, const int16_t *inputs, const int32_t *filters, int32_t *sums, int32_t blocks,
               int32_t steps);

/* sums[i] = the dot product of row i, of 4 * `words` weights at rows + i * stride, and the inputs, for i < 4 * `quads`.
 * The inputs are int16, and each four are in the order first, third, second, fourth. */
SM_DECLARE_ROW(sm_dense_rows_s8, const int8_t *rows, const int16_t *inputs, int32_t *sums, int32_t quads,
               int32_t stride, int32_t words);

#endif
#endif
