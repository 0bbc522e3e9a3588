/* Which planner takes each builtin. */
#include "planning.h"

bool sm_builtin_reads_half(int32_t code, int32_t input) {
  return input > 0 && (code == SM_OP_CONV_2D || code == SM_OP_DEPTHWISE_CONV_2D || code == SM_OP_FULLY_CONNECTED);
}

sm_plan *sm_plan_builtin(const sm_builtin *op, const sm_planner *planner) {
  const sm_operand *in = &op->inputs[0];
  const sm_operand *out = &op->output;
  if (op->input_count < 1 || op->input_count > SM_MOST_INPUTS || op->options.unusual) {
    return 0;
  }
  if (sm_count(in) < 1 || sm_count(out) < 1 || in->rank > SM_MOST_AXES || out->rank > SM_MOST_AXES) {
    return 0;
  }
  if (op->code == SM_OP_DEQUANTIZE) {
    return sm_plan_widening(op, planner);
  }
  if (in->type != out->type || !(sm_is_int8(out) ? sm_is_int8(in) : out->type == SM_TYPE_FLOAT32)) {
    return 0;
  }
  switch (op->code) {
    case SM_OP_CONV_2D:
    case SM_OP_DEPTHWISE_CONV_2D:
      return sm_plan_convolution(op, planner);
    case SM_OP_FULLY_CONNECTED:
      return sm_plan_fully_connected(op, planner);
    case SM_OP_AVERAGE_POOL_2D:
    case SM_OP_MAX_POOL_2D:
      return sm_plan_pool(op, planner);
    case SM_OP_ADD:
    case SM_OP_MUL:
      return sm_plan_binary(op, planner);
    case SM_OP_CONCATENATION:
      return sm_plan_concatenation(op, planner);
    case SM_OP_GATHER:
      return sm_plan_gather(op, planner);
    case SM_OP_PAD:
      return sm_plan_pad(op, planner);
    case SM_OP_SLICE:
    case SM_OP_STRIDED_SLICE:
      return sm_plan_slice(op, planner);
    case SM_OP_TRANSPOSE:
      return sm_plan_transpose(op, planner);
    default:
      return sm_plan_function(op, planner);
  }
}
