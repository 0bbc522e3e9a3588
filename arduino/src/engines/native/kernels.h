/* The kernels that a generated model calls. Tensors are (height, time, channels), and the caller owns all memory.
 * Every _s8 kernel gives the same bytes as TFLite Micro's reference kernel for its operator. */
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

void sm_fill(void *out, int32_t bytes, int32_t value);
void sm_copy_bytes(const void *in, void *out, int32_t bytes);
void sm_copy(const sm_walk *from_and_to, int32_t run_bytes, const void *in, void *out);

typedef struct {
  const uint16_t *index;
  int32_t outer, in_count, out_count, run_bytes;
} sm_gather_params;

void sm_gather(const sm_gather_params *params, const void *in, void *out);
/* A gather whose positions are known only when it runs. It ignores `params->index`. */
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

/* Any convolution without groups. A fully connected layer is one with a 1x1 kernel. Scratch is word-aligned. */
void sm_conv_s8(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch);
int32_t sm_conv_s8_scratch(const sm_geometry *geometry);
/* How many of each filter's `depth` taps can be summed at once in a packed field. */
int32_t sm_conv_s8_span(const int8_t *weights, int32_t filters, int32_t depth);

/* Each input channel has the same number of filters. */
void sm_depthwise_s8(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch);
int32_t sm_depthwise_s8_scratch(const sm_geometry *geometry);

/* For the few positions of a streaming step. `weights` are in sm_dot_block_s8's order, in which the pairs of each
   four taps are the first and third, then the second and fourth. */
void sm_short_conv_s8(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch);
/* The same for a multiple of four positions and of two channels, a zero point of -128, and scalings that shift right. */
void sm_short_relu_s8(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch);

/* A fully connected layer whose weights and biases the exporter has put in sm_dense_blocks_s8's order. */
typedef struct {
  const int32_t *blocks;
  const sm_scaling *scalings;
  sm_range range;
  int32_t depth, outputs;
  bool one_scaling; /* for all outputs */
} sm_packed_dense_s8_params;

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

/* Long kernels over one input channel, with their activation and reduction. */
void sm_fir_s8(const sm_fir_s8_params *params, const int8_t *in, int8_t *out, void *scratch);

typedef struct {
  sm_walk walk;
  sm_scaling first, second, result; /* MUL uses only the biases of the first two */
  sm_range range;
} sm_binary_s8_params;

void sm_add_s8(const sm_binary_s8_params *params, const int8_t *first, const int8_t *second, int8_t *out);
void sm_mul_s8(const sm_binary_s8_params *params, const int8_t *first, const int8_t *second, int8_t *out);
/* `table` is indexed by a value's unsigned byte. */
void sm_lookup_s8(const int8_t *table, int32_t count, const int8_t *in, int8_t *out);
void sm_max_pool_s8(const sm_geometry *geometry, const sm_range *range, const int8_t *in, int8_t *out);
void sm_average_pool_s8(const sm_geometry *geometry, const sm_range *range, const int8_t *in, int8_t *out);
/* `exponentials` holds exp(-steps below the row's maximum) in Q31. */
void sm_softmax_s8(const int32_t *exponentials, int32_t rows, int32_t depth, const int8_t *in, int8_t *out);
/* The same to 16 bits, given as floats. */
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

void sm_conv_f32(const sm_conv_f32_params *params, const void *in, float *out, void *scratch);
/* One input channel, and a kernel that spans the height but not time.
   Rows hold at least eight values, and an even number if they are float16. */
void sm_mix_rows_f32(const sm_conv_f32_params *params, const void *in, float *out, void *scratch);
/* Any convolution, a position at a time: for those with too few time steps to fill a block. */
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

void sm_fir_f32(const sm_fir_f32_params *params, const void *in, float *out, void *scratch);

void sm_add_f32(const sm_walk *walk, const float *first, const float *second, float *out);
void sm_mul_f32(const sm_walk *walk, const float *first, const float *second, float *out);
void sm_activate_f32(sm_activation activation, float alpha, int32_t count, const float *in, float *out);
void sm_narrow_f32(int32_t count, const float *in, uint16_t *out);
void sm_widen_f16(int32_t count, const uint16_t *in, float *out);
void sm_pool_f32(const sm_geometry *geometry, bool average, const float *in, float *out);
void sm_softmax_f32(int32_t rows, int32_t depth, const float *in, float *out);

/* Products of computed matrices: (matrices, rows, depth) by (matrices, columns, depth). */

typedef struct {
  int32_t matrices, rows, columns, depth;
} sm_matmul_sizes;

typedef struct {
  sm_matmul_sizes sizes;
  sm_scaling scaling;
  sm_range range;
  int32_t left_zero_point; /* the right one's is 0 */
} sm_matmul_s8_params;

void sm_matmul_s8(const sm_matmul_s8_params *params, const int8_t *left, const int8_t *right, int8_t *out,
                  void *scratch);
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
  sm_activation curve;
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

/* Scratch holds five rows of `width` floats, and then each layer's hidden and cell state, which the caller sets. */
void sm_recurrent(const sm_recurrent_params *params, const void *in, void *out, void *scratch);

/* The edges of a float island in an int8 model. */

void sm_dequantise_s8(float scale, int32_t zero_point, int32_t count, const int8_t *in, float *out);
void sm_quantise_f32(float scale, int32_t zero_point, int32_t count, const float *in, int8_t *out);

#endif
