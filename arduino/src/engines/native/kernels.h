/* The kernels that a generated model calls. Tensors are (height, time, channels), and the caller owns all memory.
 * Every _s8 kernel gives the same bytes as TFLite Micro's reference kernel for its operator.
 *
 * Shapes are in values, outermost axis first. Sizes are at least 1, and int8 values may be any of -128..127, unless a
 * kernel says otherwise. Scratch is word-aligned. No kernel checks its arguments: the exporter and the resolver do. */
#ifndef SM_KERNELS_H
#define SM_KERNELS_H

#include <stdbool.h>
#include <stdint.h>

typedef struct {
  int32_t height, time, channels;
} sm_shape;

/* How a kernel slides along one axis; `pad` comes before the first sample. */
typedef struct {
  int32_t kernel, stride, dilation, pad;
} sm_slide;

typedef struct {
  sm_shape in, out;
  sm_slide height, time;
} sm_geometry;

/* Four nested loops over two tensors, outermost first. Strides are in values, or for a copy in bytes. */
typedef struct {
  int32_t counts[4], first[4], second[4];
} sm_walk;

/* Moving values. Each works on runs of bytes, so it serves every precision. */

/* Sets bytes to one value.
 *   out    (bytes), at any address
 *   bytes  0 or more
 *   value  only its low byte is used
 */
void sm_fill(void *out, int32_t bytes, int32_t value);

/* Sets int16 values to one value.
 *   out    (count)
 *   count  0 or more
 */
void sm_fill_halves(int16_t *out, int32_t count, int32_t value);

/* Copies bytes, first to last.
 *   in, out  (bytes), at any address
 *   bytes    0 or more
 */
void sm_copy_bytes(const void *in, void *out, int32_t bytes);

/* Copies a run of bytes at each step of a walk: a transpose, slice, padding or concatenation.
 *   from_and_to  `first` has the strides of `in`, and `second` those of `out`
 *   run_bytes    the length of each run
 *   in, out      every run that the walk visits
 */
void sm_copy(const sm_walk *from_and_to, int32_t run_bytes, const void *in, void *out);

typedef struct {
  const uint16_t *index;
  int32_t outer, in_count, out_count, run_bytes;
} sm_gather_params;

/* Copies runs of bytes in the order of a constant index.
 *   params  `index` is (out_count), each in 0..in_count - 1
 *   in      (outer, in_count, run_bytes) bytes
 *   out     (outer, out_count, run_bytes) bytes
 */
void sm_gather(const sm_gather_params *params, const void *in, void *out);

/* Gathers by positions that are known only when it runs.
 *   params, in, out  as for sm_gather, but `index` is ignored
 *   positions        (out_count), each in 0..in_count - 1
 */
void sm_pick(const sm_gather_params *params, const void *in, const int32_t *positions, void *out);

/* What a bank of long kernels does with its activations. The last two never store them. */
typedef enum {
  SM_SINK_STORE,
  SM_SINK_MIX,  /* a weighted sum over the channels of all banks, for each time step */
  SM_SINK_TOTAL /* a weighted sum over time, for each channel */
} sm_sink;

typedef struct {
  int32_t bank_count, rows, in_time, out_time, stride;
  int32_t tile; /* outputs computed at a time */
  sm_sink sink;
} sm_fir_plan;

/* int8 */

/* Turns a sum into output steps. `bias` includes the input's zero point, and `multiplier` is TFLite's Q31 value
 * doubled and wrapped, which lets one instruction apply it. */
typedef struct {
  int32_t bias, multiplier, shift;
} sm_scaling;

typedef struct {
  int32_t zero_point, low, high;
} sm_range;

typedef struct {
  sm_geometry geometry;
  const int8_t *weights; /* as TFLite lays them out: the output channel first, or last if depthwise */
  const sm_scaling *scalings;
  sm_range range;
  int32_t pad_value;
  int32_t span; /* from sm_conv_s8_span. 0 suits any weights, but is slower for filters of over 64 taps. */
} sm_conv_s8_params;

/* Computes any convolution without groups. A fully connected layer is one with a 1x1 kernel.
 *   params   `weights` is (out.channels, height.kernel, time.kernel, in.channels), and `scalings` (out.channels)
 *   in       (in.height, in.time, in.channels)
 *   out      (out.height, out.time, out.channels), in range.low..range.high
 *   scratch  sm_conv_s8_scratch bytes
 */
void sm_conv_s8(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch);

/* Returns the bytes of scratch that sm_conv_s8 needs. */
int32_t sm_conv_s8_scratch(const sm_geometry *geometry);

/* Returns how many of each filter's taps can be summed at once in a packed field.
 *   weights  (filters, depth)
 */
int32_t sm_conv_s8_span(const int8_t *weights, int32_t filters, int32_t depth);

/* Computes a depthwise convolution.
 *   params   `weights` is (height.kernel, time.kernel, out.channels), and `scalings` (out.channels);
 *            out.channels is a multiple of in.channels
 *   in       (in.height, in.time, in.channels)
 *   out      (out.height, out.time, out.channels), in range.low..range.high
 *   scratch  sm_depthwise_s8_scratch bytes
 */
void sm_depthwise_s8(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch);

/* Returns the bytes of scratch that sm_depthwise_s8 needs. */
int32_t sm_depthwise_s8_scratch(const sm_geometry *geometry);

/* One 3x3 filter and its scaling. Its taps and bias are multiplied by a power of two, which turns TFLite's two
 * roundings into one: the output is the high word of sum * multiplier, plus the nudge, shifted right and saturated. */
typedef struct {
  uint32_t taps[3][2]; /* of each row, as pairs of int16: (0, 1) and (1, 2) */
  int32_t bias, multiplier, nudge;
  int32_t shift; /* 1 to 31; SM_3X3_SHIFT is quickest */
} sm_3x3_filter;

typedef struct {
  sm_geometry geometry;         /* 3x3 undilated, one stride of 1 or 2, pads of 0 or 1, four or more channels */
  const sm_3x3_filter *filters; /* one for each channel */
  sm_range range;               /* `low` is at least the zero point, as before a ReLU */
  int32_t pad_value;
} sm_depthwise_3x3_s8_params;

/* Computes a 3x3 depthwise convolution and its ReLU.
 *   in       (in.height, in.time, in.channels)
 *   out      (out.height, out.time, in.channels), in range.low..range.high
 *   scratch  208 bytes for each row of the padded input, up to 29 rows
 */
void sm_depthwise_3x3_s8(const sm_depthwise_3x3_s8_params *params, const int8_t *in, int8_t *out, void *scratch);

/* Computes a convolution over the few positions of a streaming step.
 * Below, steps is a filter's taps / 8 and pairs is out.channels / 2, both rounded up. Steps is at most 32.
 *   params   `weights` is (pairs, 8 * steps, 2) in sm_dot_block_s8's order, in which the pairs of each four taps
 *            are the first and third, then the second and fourth; `scalings` is (out.channels)
 *   in       (in.height, in.time, in.channels)
 *   out      (1, out.time, out.channels), in range.low..range.high
 *   scratch  32 * pairs + 72 * steps bytes
 */
void sm_short_conv_s8(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch);

/* Computes sm_short_conv_s8 with a ReLU, faster.
 *   params   out.time is a multiple of 4, out.channels is even, the zero point is -128, and all shifts are negative
 *   in, out  as for sm_short_conv_s8; the output is in -128..127
 *   scratch  72 * steps bytes
 */
void sm_short_relu_s8(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch);

/* A fully connected layer whose weights and biases the exporter has put in sm_dense_blocks_s8's order. */
typedef struct {
  const int32_t *blocks;
  const sm_scaling *scalings;
  sm_range range;
  int32_t depth, outputs;
  bool one_scaling; /* for all outputs */
} sm_packed_dense_s8_params;

/* Computes a fully connected layer from packed weights.
 *   params   `scalings` is (outputs), or (1) if `one_scaling`
 *   in       (depth)
 *   out      (outputs), in range.low..range.high
 *   scratch  `outputs` int32 rounded up to eights, and `depth` int16 rounded up to fours
 */
void sm_packed_dense_s8(const sm_packed_dense_s8_params *params, const int8_t *in, int8_t *out, void *scratch);

typedef struct {
  const int8_t *taps; /* (channels, stride, segments, 4 * steps) */
  const sm_scaling *scalings;
  const int8_t *table;        /* an activation that is not fused into `range`, or NULL */
  const int8_t *sink_weights; /* one for each channel */
  sm_range range;
  int32_t channels, segments, steps, pad;
} sm_bank_s8;

typedef struct {
  sm_fir_plan plan;
  const sm_bank_s8 *banks;
  const sm_scaling *sink_scalings; /* for sums of activations counted from -128 */
  sm_range sink_range;
  int32_t pad_value;
} sm_fir_s8_params;

/* Runs long kernels over one input channel, with their activation and reduction.
 *   params   `banks` is (bank_count), and only SM_SINK_MIX has several. A bank's `steps` is at most 32, and the
 *            magnitudes of a channel's taps in one segment total under 8192
 *   in       (rows, in_time)
 *   out      (rows, out_time, channels) for SM_SINK_STORE, (rows, out_time) for SM_SINK_MIX, and (rows, channels)
 *            for SM_SINK_TOTAL
 *   scratch  int32: the sink's sums (`tile` to mix, `channels` to total), then for the largest bank 6 * blocks +
 *            2 * steps + stride * (3 * blocks + 2 * steps * segments), where blocks is tile / 6 + 1
 */
void sm_fir_s8(const sm_fir_s8_params *params, const int8_t *in, int8_t *out, void *scratch);

typedef struct {
  sm_walk walk;
  sm_scaling first, second, result; /* MUL uses only the biases of the first two */
  sm_range range;
} sm_binary_s8_params;

/* Adds two tensors, or for sm_mul_s8 multiplies them.
 *   first, second  read with the walk's strides of the same name; a stride of 0 broadcasts
 *   out            (walk.counts[0], ..., walk.counts[3]), in range.low..range.high
 */
void sm_add_s8(const sm_binary_s8_params *params, const int8_t *first, const int8_t *second, int8_t *out);
void sm_mul_s8(const sm_binary_s8_params *params, const int8_t *first, const int8_t *second, int8_t *out);

/* Replaces each value by its entry in a lookup table.
 *   table    (256), indexed by a value's unsigned byte
 *   in, out  (count); they may be the same
 */
void sm_lookup_s8(const int8_t *table, int32_t count, const int8_t *in, int8_t *out);

/* Takes the maximum of each window, or for sm_average_pool_s8 the mean.
 *   geometry  no dilation, as many channels out as in, and some input in every window. Padding is left out
 *   in        (in.height, in.time, in.channels)
 *   out       (out.height, out.time, out.channels), in range.low..range.high, at the input's scale
 */
void sm_max_pool_s8(const sm_geometry *geometry, const sm_range *range, const int8_t *in, int8_t *out);
void sm_average_pool_s8(const sm_geometry *geometry, const sm_range *range, const int8_t *in, int8_t *out);

/* Computes the softmax of each row.
 *   exponentials  (256): exp(-steps below the row's maximum) in Q31
 *   in            (rows, depth)
 *   out           (rows, depth), in steps of 1/256 from -128
 */
void sm_softmax_s8(const int32_t *exponentials, int32_t rows, int32_t depth, const int8_t *in, int8_t *out);

/* Computes sm_softmax_s8 to 16 bits.
 *   out  (rows, depth), in steps of 1/65536 from 0 to just under 1
 */
void sm_fine_softmax_s8(const int32_t *exponentials, int32_t rows, int32_t depth, const int8_t *in, float *out);

/* float32 arithmetic, with weights stored in 16 or 32 bits */

typedef struct {
  const void *values;
  bool half;
} sm_floats;

typedef enum {
  SM_NONE,
  SM_RELU,
  SM_RELU6,
  SM_LEAKY_RELU,
  SM_ELU,
  SM_LOGISTIC,
  SM_TANH,
  SM_HARD_SWISH,
  SM_LOG,
  SM_EXP,
  SM_SQRT,
  SM_RECIPROCAL,
  SM_SIN
} sm_activation;

typedef struct {
  sm_geometry geometry;
  sm_floats weights, biases;
  sm_activation activation;
  int32_t groups, tile;
  bool half_input;
  bool interleaved; /* the output channel is the weights' last axis, as in TFLite's depthwise convolution */
} sm_conv_f32_params;

/* Computes any convolution, `tile` positions at a time.
 * Below, depth is height.kernel * time.kernel * in.channels / groups.
 *   params   `weights` is (out.channels, depth), or the transpose if `interleaved`; `biases` is (out.channels) or
 *            NULL; `groups` divides both counts of channels; `tile` is a multiple of 8
 *   in       (in.height, in.time, in.channels), float16 if `half_input`
 *   out      (out.height, out.time, out.channels)
 *   scratch  1 + depth + tile * (1 + depth) floats
 */
void sm_conv_f32(const sm_conv_f32_params *params, const void *in, float *out, void *scratch);

/* Computes a convolution of one input channel whose kernel spans the height but not time.
 *   params   as for sm_conv_f32
 *   in       (in.height, in.time, 1); in.time is at least 8, and even if `half_input`
 *   out      (1, in.time, out.channels)
 *   scratch  1 + in.height floats, and `tile` more if there are several output channels
 */
void sm_mix_rows_f32(const sm_conv_f32_params *params, const void *in, float *out, void *scratch);

/* Computes any convolution a position at a time, for those with too few time steps to fill a block.
 *   params, in, out  as for sm_conv_f32, but `tile` is ignored
 *   scratch          1 + 2 * depth floats
 */
void sm_dense_f32(const sm_conv_f32_params *params, const void *in, float *out, void *scratch);

typedef struct {
  sm_floats taps; /* (channels, stride, 4 * steps) */
  sm_floats biases, sink_weights;
  float slope; /* below zero: 0 for ReLU, 1 for no activation */
  int32_t channels, steps, pad;
} sm_bank_f32;

typedef struct {
  sm_fir_plan plan;
  const sm_bank_f32 *banks;
  float sink_bias;
  sm_activation sink_activation;
  bool half_input;
} sm_fir_f32_params;

/* Computes sm_fir_s8 in float.
 *   params   `banks` is (bank_count), and only SM_SINK_MIX has several. A bank's `biases` and `sink_weights` are
 *            (channels)
 *   in       (rows, in_time), float16 if `half_input`
 *   out      as for sm_fir_s8
 *   scratch  twice `tile` rounded up to eights, and 8 * steps of the longest bank, in floats
 */
void sm_fir_f32(const sm_fir_f32_params *params, const void *in, float *out, void *scratch);

/* Adds two tensors, or for sm_mul_f32 multiplies them.
 *   first, second  read with the walk's strides of the same name; a stride of 0 broadcasts
 *   out            (walk.counts[0], ..., walk.counts[3])
 */
void sm_add_f32(const sm_walk *walk, const float *first, const float *second, float *out);
void sm_mul_f32(const sm_walk *walk, const float *first, const float *second, float *out);

/* Applies an activation to each value.
 *   alpha    the slope of SM_LEAKY_RELU below zero; the others ignore it
 *   in, out  (count); they may be the same. An exponent is clamped to -80..80, a sine's argument to -1e6..1e6, and
 *            a logarithm's to 1e-37 or more
 */
void sm_activate_f32(sm_activation activation, float alpha, int32_t count, const float *in, float *out);

/* Converts float32 to the bits of float16, or for sm_widen_f16 back.
 *   in, out  (count), finite and within float16's range
 */
void sm_narrow_f32(int32_t count, const float *in, uint16_t *out);
void sm_widen_f16(int32_t count, const uint16_t *in, float *out);

/* Takes the mean of each window if `average`, and otherwise the maximum.
 *   geometry  no dilation, as many channels out as in, and some input in every window. Padding is left out
 *   in        (in.height, in.time, in.channels)
 *   out       (out.height, out.time, out.channels)
 */
void sm_pool_f32(const sm_geometry *geometry, bool average, const float *in, float *out);

/* Computes the softmax of each row.
 *   in   (rows, depth)
 *   out  (rows, depth), in 0..1; it may be `in`
 */
void sm_softmax_f32(int32_t rows, int32_t depth, const float *in, float *out);

/* Products of computed matrices. */

typedef struct {
  int32_t matrices, rows, columns, depth;
} sm_matmul_sizes;

typedef struct {
  sm_matmul_sizes sizes;
  sm_scaling scaling;
  sm_range range;
  int32_t left_zero_point; /* the right one's is 0 */
} sm_matmul_s8_params;

/* Multiplies each left matrix by the transpose of its right one.
 *   left     (matrices, rows, depth)
 *   right    (matrices, columns, depth)
 *   out      (matrices, rows, columns), in range.low..range.high
 *   scratch  8 * columns + (columns + 1) * depth bytes, with both rounded up to fours
 */
void sm_matmul_s8(const sm_matmul_s8_params *params, const int8_t *left, const int8_t *right, int8_t *out,
                  void *scratch);

/* Computes the same in float, with the same shapes. */
void sm_matmul_f32(const sm_matmul_sizes *sizes, const float *left, const float *right, float *out);

/* Recurrent layers. Gates and states are float in every precision, and gates are in ONNX's order. */

/* Float weights are (depth, rows padded to eights). int8 weights are blocks of four rows by four taps, a row of blocks
 * at a time, with each row's taps in the order 0, 2, 1, 3. An int8 sum is shifted to 16 bits, then takes its gain. */
typedef struct {
  sm_floats weights;
  const float *biases, *gains; /* `gains` is NULL in float */
  int32_t rows, depth, shift;
} sm_projection;

/* SM_LOGISTIC, SM_TANH, or for SM_NONE a line between limits. */
typedef struct {
  sm_activation activation;
  float slope, shift, low, high;
} sm_gate_function;

typedef enum { SM_LSTM, SM_GRU, SM_GRU_LINEAR_BEFORE_RESET, SM_RNN } sm_cell;
typedef enum { SM_RETURNS_SEQUENCE, SM_RETURNS_LAST, SM_RETURNS_MEAN, SM_RETURNS_MAX, SM_RETURNS_CELL } sm_returns;

typedef struct {
  sm_cell cell;
  int32_t units;
  sm_projection incoming, recurring;
  sm_projection candidate; /* a GRU's state into its last gate */
  sm_projection readout;   /* a dense layer on what is returned, if it has any rows */
  sm_gate_function functions[3];
  float scale; /* of the output, in int8 */
  int32_t zero_point;
} sm_recurrent_layer;

typedef struct {
  const sm_recurrent_layer *layers; /* a stack, which takes each step together */
  int32_t layer_count, steps;
  int32_t width;                 /* a multiple of eight: at least any projection's rows, and over its depth */
  int32_t out_first, out_stride; /* in values, so that the output can be part of a concatenation */
  sm_returns returns;
  bool backward;
} sm_recurrent_params;

/* Runs a stack of recurrent layers over a sequence. Values are int8 if the projections have gains, or else float.
 *   params   `layers` is (layer_count)
 *   in       (steps, the first layer's incoming.depth)
 *   out      from `out_first` on, the top layer's units or its readout's rows: once, or for SM_RETURNS_SEQUENCE
 *            `steps` times, `out_stride` apart
 *   scratch  five rows of `width` floats, then each layer's hidden state and an LSTM's cell state, of `units`
 *            floats each. The caller sets the states
 */
void sm_recurrent(const sm_recurrent_params *params, const void *in, void *out, void *scratch);

/* The edges of a float island in an int8 model. */

/* Computes scale * (in - zero_point), or for sm_quantise_f32 the inverse, rounded and saturated.
 *   scale       above 0
 *   zero_point  -128..127
 *   in, out     (count)
 */
void sm_dequantise_s8(float scale, int32_t zero_point, int32_t count, const int8_t *in, float *out);
void sm_quantise_f32(float scale, int32_t zero_point, int32_t count, const float *in, int8_t *out);

#endif
