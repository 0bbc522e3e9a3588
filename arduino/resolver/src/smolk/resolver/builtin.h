/* Our kernels for TFLite's builtin operators. A caller describes one operator of a .tflite file, and gets a plan that
 * runs it, or nothing if we do not cover that form. In int8 a plan gives the same bytes as TFLite Micro. */
#ifndef SM_BUILTIN_H
#define SM_BUILTIN_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define SM_MOST_INPUTS 10

/* These three lists have the numbers of TFLite's schema. */
enum {
  SM_OP_ADD = 0,
  SM_OP_AVERAGE_POOL_2D = 1,
  SM_OP_CONCATENATION = 2,
  SM_OP_CONV_2D = 3,
  SM_OP_DEPTHWISE_CONV_2D = 4,
  SM_OP_DEQUANTIZE = 6,
  SM_OP_FULLY_CONNECTED = 9,
  SM_OP_LOGISTIC = 14,
  SM_OP_MAX_POOL_2D = 17,
  SM_OP_MUL = 18,
  SM_OP_RELU = 19,
  SM_OP_RELU6 = 21,
  SM_OP_TANH = 28,
  SM_OP_PAD = 34,
  SM_OP_GATHER = 36,
  SM_OP_TRANSPOSE = 39,
  SM_OP_STRIDED_SLICE = 45,
  SM_OP_SLICE = 65,
  SM_OP_LEAKY_RELU = 98,
  SM_OP_ELU = 111,
  SM_OP_QUANTIZE = 114,
  SM_OP_HARD_SWISH = 117
};
enum { SM_TYPE_OTHER = -1, SM_TYPE_FLOAT32 = 0, SM_TYPE_FLOAT16 = 1, SM_TYPE_INT32 = 2, SM_TYPE_INT8 = 9 };
enum { SM_FUSED_NONE, SM_FUSED_RELU, SM_FUSED_RELU_N1_TO_1, SM_FUSED_RELU6 };

/* What these point to must last as long as the plan, as a model's flatbuffer does. */
typedef struct {
  int32_t type, rank;
  const int *shape;
  const void *constant; /* NULL if the values are computed */
  const float *scales;
  int32_t scale_count, zero_point;
} sm_operand;

/* Each operator reads those that it has in the schema. Pairs are for height, then width. */
typedef struct {
  int32_t activation, stride[2], dilation[2], filter[2], axis, begin_mask, end_mask;
  float alpha;
  bool same_padding;
  bool unusual; /* an option that no field here stands for, such as shuffled weights, is set */
} sm_options;

typedef struct {
  int32_t code;
  int32_t input_count; /* without optional inputs that are left out at the end */
  sm_operand inputs[SM_MOST_INPUTS], output;
  sm_options options;
} sm_builtin;

/* What planning needs from its caller. */
typedef struct {
  void *context;
  /* Word-aligned memory that lasts as long as the plan, or NULL. */
  void *(*keep)(void *context, uint32_t bytes);
  /* Runs the caller's own kernel for this int8 function on 256 values, so that a table has exactly its results. */
  bool (*tabulate)(void *context, const int8_t *in, int8_t *out);
} sm_planner;

typedef struct sm_plan sm_plan;
struct sm_plan {
  void (*run)(const sm_plan *plan, const void *const *inputs, void *out, void *scratch);
  int32_t scratch_bytes;
  int32_t scratch_handle; /* for the caller's use */
};

/* Whether this input may be a float16 constant, which is then read in place. */
bool sm_builtin_reads_half(int32_t code, int32_t input);

/* NULL leaves the operator to the caller's own kernel. */
sm_plan *sm_plan_builtin(const sm_builtin *op, const sm_planner *planner);

#ifdef __cplusplus
}
#endif

#endif
