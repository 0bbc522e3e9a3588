/* The kernels for int16 values, whose zero point is 0, with int8 weights. The conventions are those of kernels.h, and
 * each kernel gives the same bytes as TFLite Micro does for the operators that stand for it in model.tflite.
 *
 * A convolution's output is the rounded high word of (sum + bias) * multiplier, so its sm_scaling has no shift. Other
 * scalings are as in int8. An sm_range starts at -32768 or at 0. Sums with their bias must fit 32 bits, unless a
 * kernel says otherwise. */
#ifndef SM_KERNELS_S16_H
#define SM_KERNELS_S16_H

#include "kernels.h"

typedef struct {
  sm_geometry geometry;
  /* For each two filters: their biases; a word for each two taps, of the first filter's first tap, the second's, the
   * first's second tap and the second's; their multipliers. An odd last filter or tap has zeros beside it. */
  const int32_t *filters;
  sm_range range;
} sm_conv_s16_params;

/* Computes a convolution without groups. Below, a filter's taps and out.channels are rounded up to even.
 *   in       (in.height, in.time, in.channels)
 *   out      (out.height, out.time, out.channels), of at least 4 positions, in range.low..range.high
 *   scratch  10 * taps + 8 * out.channels bytes
 */
void sm_conv_s16(const sm_conv_s16_params *params, const int16_t *in, int16_t *out, void *scratch);

/* Computes the same one position at a time, with sums of 64 bits.
 *   in, out  as for sm_conv_s16, with any number of positions
 *   scratch  2 * taps bytes
 */
void sm_dense_s16(const sm_conv_s16_params *params, const int16_t *in, int16_t *out, void *scratch);

/* Computes the same for a kernel that spans the height but not time.
 *   in       (in.height, in.time, 1), where in.time is at least 6
 *   out      (1, in.time, out.channels)
 *   scratch  960 + 2 * in.height bytes
 */
void sm_mix_rows_s16(const sm_conv_s16_params *params, const int16_t *in, int16_t *out, void *scratch);

/* `pad_value` and `span` are 0. */
typedef sm_conv_s8_params sm_depthwise_s16_params;

/* Computes a depthwise convolution.
 *   params, in, out, scratch  as for sm_depthwise_s8, with at least 3 positions
 */
void sm_depthwise_s16(const sm_depthwise_s16_params *params, const int16_t *in, int16_t *out, void *scratch);

/* Computes the same for any number of positions, with sums of 64 bits. */
void sm_direct_depthwise_s16(const sm_depthwise_s16_params *params, const int16_t *in, int16_t *out);

typedef struct {
  const int8_t *taps;         /* (channels, stride, 2 * steps); each phase ends in a zero */
  const sm_scaling *scalings; /* (channels) */
  const int8_t *sink_weights; /* (channels), for a mix or a total */
  sm_range range;             /* for a mix or a total, it must end at 32767 */
  int32_t channels, pad;
  int32_t steps; /* a multiple of 3 */
} sm_bank_s16;

typedef struct {
  sm_fir_plan plan; /* for a total, out_time is under 65536 */
  const sm_bank_s16 *banks;
  const sm_scaling *sink_scalings; /* one for a mix, and (channels) for a total */
  sm_range sink_range;
} sm_fir_s16_params;

/* Computes banks of long kernels over one input channel, with their ReLU and reduction.
 *   in, out  as for sm_fir_s8
 *   scratch  the sink's sums; then, for the largest bank and a tile rounded up to sixes,
 *            4 * tile + 8 * steps + stride * (2 * tile + 4 * steps) bytes
 */
void sm_fir_s16(const sm_fir_s16_params *params, const int16_t *in, int16_t *out, void *scratch);

/* The result's scaling must shift right. */
typedef sm_binary_s8_params sm_add_s16_params;

/* Adds two tensors, with broadcasting.
 *   first, second, out  as for sm_add_s8
 */
void sm_add_s16(const sm_add_s16_params *params, const int16_t *first, const int16_t *second, int16_t *out);

typedef struct {
  sm_walk walk;
  float gain; /* from a product of levels to the output's; at most 1 / 2 */
  bool relu;
} sm_mul_s16_params;

/* Multiplies two tensors, with broadcasting. It scales in float, as model.tflite must for the pinned library.
 *   first, second, out  as for sm_add_s8
 */
void sm_mul_s16(const sm_mul_s16_params *params, const int16_t *first, const int16_t *second, int16_t *out);

/* Applies a leaky ReLU. With two equal scalings it only changes the scale.
 *   scalings  (2): for values from 0 up, and for those below
 *   in, out   (count); they may be the same
 */
void sm_leaky_relu_s16(const sm_scaling *scalings, int32_t count, const int16_t *in, int16_t *out);

/* A table holds a function at every 128th level from -32768 to 32768. Straight lines join its entries. */
#define SM_TABLE_ENTRIES 513

/* Applies any function of one value.
 *   table    (SM_TABLE_ENTRIES)
 *   in, out  (count); they may be the same
 */
void sm_lookup_s16(const int16_t *table, int32_t count, const int16_t *in, int16_t *out);

typedef struct {
  const uint16_t *table;     /* 65536 * sigmoid(i / 24), for i < 256 */
  int32_t multiplier, shift; /* the input's scale times 12288, as multiplier / 2^shift */
} sm_sigmoid_s16_params;

/* Apply a sigmoid or a tanh.
 *   in, out  (count); they may be the same. The output is in steps of 1 / 32768.
 */
void sm_logistic_s16(const sm_sigmoid_s16_params *params, int32_t count, const int16_t *in, int16_t *out);
void sm_tanh_s16(const sm_sigmoid_s16_params *params, int32_t count, const int16_t *in, int16_t *out);

typedef struct {
  const int16_t *exponentials; /* a table of exp(x), from -10 to 0 */
  const int16_t *reciprocals;  /* a table of 1 / (1 + x), from 0 to 1 */
  sm_scaling scaling;          /* from the input's levels to those of the first table */
} sm_softmax_s16_params;

/* Applies a softmax to each row.
 *   in, out  (rows, depth), where depth is at most 32768. The output is in steps of 1 / 32768.
 */
void sm_softmax_s16(const sm_softmax_s16_params *params, int32_t rows, int32_t depth, const int16_t *in, int16_t *out);

/* Computes a max pool, which leaves padding out.
 *   range    it must end at 32767
 *   in, out  (in.height, in.time, channels) and (out.height, out.time, channels)
 */
void sm_max_pool_s16(const sm_geometry *geometry, const sm_range *range, const int16_t *in, int16_t *out);

/* Convert values at the edges of int16 layers.
 *   scaling  from int8, its bias is minus the input's zero point
 *   scale    of the int16 side
 *   in, out  (count)
 */
void sm_requantise_s8_to_s16(const sm_scaling *scaling, int32_t count, const int8_t *in, int16_t *out);
void sm_requantise_s16_to_s8(const sm_scaling *scaling, int32_t zero_point, int32_t count, const int16_t *in,
                             int8_t *out);
void sm_dequantise_s16(float scale, int32_t count, const int16_t *in, float *out);
void sm_quantise_to_s16(float scale, int32_t count, const float *in, int16_t *out);

#endif
