/* Convolutions, fully connected layers and pools. Weights stay where the .tflite has them. */
#include "../engines/native/folding.h"
#include "planning.h"

#define FLOAT_BLOCK 8         /* positions that the float kernels make at a time */
#define FLOAT_TILE_BYTES 4096 /* a tile's patches stay within this, unless one block of them is larger */
#define LONG_FLOAT_PATCH 64
#define LONGEST_FLOAT_TILE 128
#define FLOAT_MIX_TILE 64

static bool slide_of(const sm_builtin *op, int32_t axis, int32_t kernel, int32_t dilation, sm_slide *slide) {
  const int32_t size = op->inputs[0].shape[1 + axis];
  const int32_t outputs = op->output.shape[1 + axis];
  const int32_t stride = op->options.stride[axis];
  const int32_t span = (kernel - 1) * dilation + 1;
  if (kernel < 1 || stride < 1 || dilation < 1) {
    return false;
  }
  const int32_t overhang = (outputs - 1) * stride + span - size;
  *slide = (sm_slide){kernel, stride, dilation, overhang > 0 ? overhang / 2 : 0};
  return outputs == (size + stride - (op->options.same_padding ? 1 : span)) / stride;
}

static bool geometry_of(const sm_builtin *op, const int32_t *kernel, const int32_t *dilation, sm_geometry *geometry) {
  const int *in = op->inputs[0].shape;
  const int *out = op->output.shape;
  if (op->inputs[0].rank != 4 || op->output.rank != 4 || in[0] != 1 || out[0] != 1) {
    return false;
  }
  geometry->in = (sm_shape){in[1], in[2], in[3]};
  geometry->out = (sm_shape){out[1], out[2], out[3]};
  return slide_of(op, 0, kernel[0], dilation[0], &geometry->height) &&
         slide_of(op, 1, kernel[1], dilation[1], &geometry->time);
}

typedef struct {
  sm_plan plan;
  sm_conv_s8_params params;
  sm_scaling scalings[];
} int8_plan;

static void run_conv_s8(const sm_plan *plan, const void *const *inputs, void *out, void *scratch) {
  sm_conv_s8(&((const int8_plan *)plan)->params, inputs[0], out, scratch);
}

static void run_depthwise_s8(const sm_plan *plan, const void *const *inputs, void *out, void *scratch) {
  sm_depthwise_s8(&((const int8_plan *)plan)->params, inputs[0], out, scratch);
}

static double gain_of(const sm_builtin *op, int32_t channel) {
  const sm_operand *in = &op->inputs[0];
  const sm_operand *weights = &op->inputs[1];
  const float weight_scale = weights->scales[weights->scale_count > 1 ? channel : 0];
  /* For this one form, TFLite rounds the product of the two scales to a float. */
  const bool rounded = op->code == SM_OP_FULLY_CONNECTED && weights->scale_count == 1;
  return (rounded ? (double)(in->scales[0] * weight_scale) : sm_scale(in) * (double)weight_scale) /
         sm_scale(&op->output);
}

/* The kernels sum raw bytes, so the input's zero point goes into the bias. */
static int32_t folded_bias(const sm_builtin *op, int32_t channel, int32_t outputs) {
  const bool depthwise = op->code == SM_OP_DEPTHWISE_CONV_2D;
  const int32_t length = sm_count(&op->inputs[1]) / outputs;
  const int32_t step = depthwise ? outputs : 1;
  const int8_t *weights = (const int8_t *)op->inputs[1].constant + (depthwise ? channel : channel * length);
  uint32_t bias = op->input_count > 2 ? (uint32_t)((const int32_t *)op->inputs[2].constant)[channel] : 0;
  for (int32_t i = 0; i < length; i++) {
    bias -= (uint32_t)(op->inputs[0].zero_point * weights[i * step]);
  }
  return (int32_t)bias;
}

/* The commonest FULLY_CONNECTED: one row, one scale, and sizes that are multiples of four. It keeps only biases. */
typedef struct {
  sm_plan plan;
  const int8_t *weights;
  sm_scaling scaling;
  sm_range range;
  int32_t depth, units;
  int32_t biases[];
} dense_plan;

/* Scratch: the sums, then the input as int16. */
static void run_dense_s8(const sm_plan *plan, const void *const *inputs, void *out, void *scratch) {
  const dense_plan *own = (const dense_plan *)plan;
  const int32_t units = own->units;
  const int32_t depth = own->depth;
  const int32_t *biases = own->biases;
  int32_t *sums = scratch;
  int16_t *const wide = (int16_t *)(sums + units);
  int16_t *to = wide;
  for (const int8_t *from = inputs[0], *end = from + depth; from != end; from += 4, to += 4) {
    const uint32_t word = SM_WORD(from);
    SM_WORD(to) = sm_even_bytes(word);
    SM_WORD(to + 2) = sm_odd_bytes(word);
  }
  SM_ROW(sm_dense_rows_s8)(own->weights, wide, sums, units / 4, depth, depth / 4);
  for (int32_t *sum = sums; sum != sums + units; sum += 4, biases += 4) {
    const int32_t a = sum[0] + biases[0];
    const int32_t b = sum[1] + biases[1];
    const int32_t c = sum[2] + biases[2];
    const int32_t d = sum[3] + biases[3];
    sum[0] = a;
    sum[1] = b;
    sum[2] = c;
    sum[3] = d;
  }
  sm_requantise_row(sums, units, &own->scaling, &own->range, out, 1);
}

static sm_plan *plan_dense(const sm_builtin *op, const sm_range *range, const sm_planner *planner) {
  const int32_t units = op->inputs[1].shape[0];
  const int32_t depth = op->inputs[1].shape[1];
  dense_plan *made = sm_new_plan(planner, sizeof *made + 4 * (uint32_t)units, run_dense_s8);
  if (!made) {
    return 0;
  }
  made->weights = op->inputs[1].constant;
  made->depth = depth;
  made->units = units;
  made->scaling = sm_scaling_for(0, gain_of(op, 0));
  made->range = *range;
  for (int32_t unit = 0; unit < units; unit++) {
    made->biases[unit] = folded_bias(op, unit, units);
  }
  made->plan.scratch_bytes = 4 * units + 2 * depth;
  return &made->plan;
}

static sm_plan *plan_int8(const sm_builtin *op, const sm_geometry *geometry, const sm_planner *planner) {
  const sm_operand *weights = &op->inputs[1];
  const sm_operand *bias = op->input_count > 2 ? &op->inputs[2] : 0;
  const int32_t outputs = geometry->out.channels;
  const int32_t length = sm_count(weights) / outputs;
  const bool depthwise = op->code == SM_OP_DEPTHWISE_CONV_2D;
  sm_range range;
  if (!sm_is_int8(weights) || weights->zero_point != 0 || (bias && bias->type != SM_TYPE_INT32)) {
    return 0;
  }
  if ((weights->scale_count != 1 && weights->scale_count != outputs) || !sm_fused_range(op, &range)) {
    return 0;
  }
  const bool one_row = op->code == SM_OP_FULLY_CONNECTED && geometry->out.time == 1;
  if (one_row && weights->scale_count == 1 && outputs % 4 == 0 && length % 4 == 0) {
    return plan_dense(op, &range, planner);
  }

  const uint32_t bytes = sizeof(int8_plan) + (uint32_t)outputs * sizeof(sm_scaling);
  int8_plan *made = sm_new_plan(planner, bytes, depthwise ? run_depthwise_s8 : run_conv_s8);
  if (!made) {
    return 0;
  }
  for (int32_t channel = 0; channel < outputs; channel++) {
    made->scalings[channel] = sm_scaling_for(folded_bias(op, channel, outputs), gain_of(op, channel));
  }
  made->params = (sm_conv_s8_params){.geometry = *geometry,
                                     .weights = weights->constant,
                                     .scalings = made->scalings,
                                     .range = range,
                                     .pad_value = op->inputs[0].zero_point};
  if (!depthwise) {
    made->params.span = sm_conv_s8_span(weights->constant, outputs, length);
  }
  made->plan.scratch_bytes = depthwise ? sm_depthwise_s8_scratch(geometry) : sm_conv_s8_scratch(geometry);
  return &made->plan;
}

typedef struct {
  sm_plan plan;
  sm_conv_f32_params params;
  void (*kernel)(const sm_conv_f32_params *params, const void *in, float *out, void *scratch);
} float_plan;

static void run_conv_f32(const sm_plan *plan, const void *const *inputs, void *out, void *scratch) {
  const float_plan *own = (const float_plan *)plan;
  own->kernel(&own->params, inputs[0], out, scratch);
}

static bool is_float(const sm_operand *operand) {
  return operand->type == SM_TYPE_FLOAT32 || operand->type == SM_TYPE_FLOAT16;
}

static sm_floats floats_of(const sm_operand *operand) {
  return (sm_floats){operand->constant, operand->type == SM_TYPE_FLOAT16};
}

static bool mixes_rows(const sm_geometry *geometry) {
  const sm_slide *down = &geometry->height;
  const sm_slide *along = &geometry->time;
  return geometry->in.channels == 1 && geometry->out.height == 1 && down->kernel == geometry->in.height &&
         down->kernel > 1 && down->dilation == 1 && down->pad == 0 && along->kernel == 1 && along->stride == 1;
}

/* Picks the kernel, and returns how many floats of scratch it needs after one channel's terms. */
static int32_t choose_float_kernel(float_plan *made, int32_t length) {
  const int32_t time = made->params.geometry.out.time;
  /* Rows of a long patch are short, and gathering them pays only if several filters read them. */
  const bool few_long_filters =
      length >= LONG_FLOAT_PATCH && made->params.geometry.out.channels < 4 && made->params.geometry.in.channels >= 4;
  if (2 * time < FLOAT_BLOCK || few_long_filters) {
    made->kernel = sm_dense_f32;
    return length;
  }
  if (time >= FLOAT_BLOCK && mixes_rows(&made->params.geometry)) {
    made->kernel = sm_mix_rows_f32;
    return made->params.tile = FLOAT_MIX_TILE;
  }
  int32_t tile = FLOAT_BLOCK;
  while (tile < time && tile < LONGEST_FLOAT_TILE && 4 * (tile + FLOAT_BLOCK) * length <= FLOAT_TILE_BYTES) {
    tile += FLOAT_BLOCK;
  }
  made->kernel = sm_conv_f32;
  made->params.tile = tile;
  return tile * (1 + length);
}

static sm_plan *plan_float(const sm_builtin *op, const sm_geometry *geometry, int32_t groups,
                           const sm_planner *planner) {
  const sm_operand *weights = &op->inputs[1];
  const sm_operand *bias = op->input_count > 2 ? &op->inputs[2] : 0;
  sm_activation activation;
  if (!is_float(weights) || (bias && !is_float(bias)) || !sm_fused_activation(op, &activation)) {
    return 0;
  }
  float_plan *made = sm_new_plan(planner, sizeof(float_plan), run_conv_f32);
  if (!made) {
    return 0;
  }
  made->params.geometry = *geometry;
  made->params.weights = floats_of(weights);
  if (bias) {
    made->params.biases = floats_of(bias);
  }
  made->params.activation = activation;
  made->params.groups = groups;
  made->params.interleaved = op->code == SM_OP_DEPTHWISE_CONV_2D;
  const int32_t length = sm_count(weights) / geometry->out.channels;
  made->plan.scratch_bytes = 4 * (1 + length + choose_float_kernel(made, length));
  return &made->plan;
}

static sm_plan *plan_weighted(const sm_builtin *op, const sm_geometry *geometry, int32_t groups,
                              const sm_planner *planner) {
  const sm_operand *bias = &op->inputs[2];
  if (op->input_count > 2 && (!bias->constant || sm_count(bias) != geometry->out.channels)) {
    return 0;
  }
  if (!op->inputs[1].constant || geometry->out.channels % groups) {
    return 0;
  }
  return sm_is_int8(&op->output) ? plan_int8(op, geometry, planner) : plan_float(op, geometry, groups, planner);
}

sm_plan *sm_plan_convolution(const sm_builtin *op, const sm_planner *planner) {
  if (op->input_count < 2 || op->inputs[1].rank != 4) {
    return 0;
  }
  const int *filter = op->inputs[1].shape;
  const int32_t kernel[2] = {filter[1], filter[2]};
  sm_geometry geometry;
  if (!geometry_of(op, kernel, op->options.dilation, &geometry)) {
    return 0;
  }
  const int32_t channels = geometry.in.channels;
  const int32_t outputs = geometry.out.channels;
  if (op->code == SM_OP_DEPTHWISE_CONV_2D) {
    return filter[0] == 1 && filter[3] == outputs ? plan_weighted(op, &geometry, channels, planner) : 0;
  }
  return filter[0] == outputs && filter[3] == channels ? plan_weighted(op, &geometry, 1, planner) : 0;
}

/* A 1x1 convolution, with a position for each row of the input. */
sm_plan *sm_plan_fully_connected(const sm_builtin *op, const sm_planner *planner) {
  if (op->input_count < 2 || op->inputs[1].rank != 2 || sm_count(&op->inputs[1]) < 1) {
    return 0;
  }
  const int32_t units = op->inputs[1].shape[0];
  const int32_t depth = op->inputs[1].shape[1];
  const int32_t rows = sm_count(&op->output) / units;
  if (rows * depth != sm_count(&op->inputs[0]) || rows * units != sm_count(&op->output)) {
    return 0;
  }
  const sm_geometry geometry = {{1, rows, depth}, {1, rows, units}, {1, 1, 1, 0}, {1, 1, 1, 0}};
  return plan_weighted(op, &geometry, 1, planner);
}

typedef struct {
  sm_plan plan;
  sm_geometry geometry;
  sm_range range;
  sm_activation activation;
  bool average;
} pool_plan;

static void run_pool_s8(const sm_plan *plan, const void *const *inputs, void *out, void *scratch) {
  const pool_plan *own = (const pool_plan *)plan;
  (void)scratch;
  (own->average ? sm_average_pool_s8 : sm_max_pool_s8)(&own->geometry, &own->range, inputs[0], out);
}

static void run_pool_f32(const sm_plan *plan, const void *const *inputs, void *out, void *scratch) {
  const pool_plan *own = (const pool_plan *)plan;
  const sm_shape *shape = &own->geometry.out;
  (void)scratch;
  sm_pool_f32(&own->geometry, own->average, inputs[0], out);
  sm_activate_f32(own->activation, 0.0f, shape->height * shape->time * shape->channels, out, out);
}

sm_plan *sm_plan_pool(const sm_builtin *op, const sm_planner *planner) {
  const int32_t undilated[2] = {1, 1};
  const bool int8 = sm_is_int8(&op->output);
  pool_plan draft = {.plan.run = int8 ? run_pool_s8 : run_pool_f32, .average = op->code == SM_OP_AVERAGE_POOL_2D};
  if (!geometry_of(op, op->options.filter, undilated, &draft.geometry)) {
    return 0;
  }
  if (draft.geometry.in.channels != draft.geometry.out.channels) {
    return 0;
  }
  if (!(int8 ? sm_fused_range(op, &draft.range) : sm_fused_activation(op, &draft.activation))) {
    return 0;
  }
  pool_plan *made = planner->keep(planner->context, sizeof draft);
  if (made) {
    *made = draft;
  }
  return (sm_plan *)made;
}
