/* ADD, MUL, functions of one value, and the widening of float16. */
#include "planning.h"

#define ADD_HEADROOM (1 << 20) /* TFLite widens both terms by this much before it brings them to one scale */
#define LEVELS 256
#define FEWEST_FOR_A_TABLE 32 /* values; with fewer, a table saves too little for its RAM */

typedef struct {
  sm_plan plan;
  sm_binary_s8_params params; /* float uses only the walk */
  sm_activation activation;
  int32_t count;
  bool add;
} binary_plan;

static void run_binary_s8(const sm_plan *plan, const void *const *inputs, void *out, void *scratch) {
  const binary_plan *own = (const binary_plan *)plan;
  (void)scratch;
  (own->add ? sm_add_s8 : sm_mul_s8)(&own->params, inputs[0], inputs[1], out);
}

static void run_binary_f32(const sm_plan *plan, const void *const *inputs, void *out, void *scratch) {
  const binary_plan *own = (const binary_plan *)plan;
  (void)scratch;
  (own->add ? sm_add_f32 : sm_mul_f32)(&own->params.walk, inputs[0], inputs[1], out);
  sm_activate_f32(own->activation, 0.0f, own->count, out, out);
}

/* An operand's stride along an axis of the output: 0 where it is broadcast, and -1 if its size does not suit. */
static int32_t broadcast_stride(const sm_operand *operand, const sm_operand *out, int32_t axis) {
  const int32_t own = axis - (out->rank - operand->rank);
  if (own < 0 || operand->shape[own] == 1) {
    return 0;
  }
  return operand->shape[own] == out->shape[axis] ? sm_count_between(operand, own + 1, operand->rank) : -1;
}

static bool broadcast_walk(const sm_operand *first, const sm_operand *second, const sm_operand *out, sm_walk *walk) {
  sm_loops loops = {0};
  if (first->rank > out->rank || second->rank > out->rank) {
    return false;
  }
  for (int32_t axis = 0; axis < out->rank; axis++) {
    const int32_t a = broadcast_stride(first, out, axis);
    const int32_t b = broadcast_stride(second, out, axis);
    if (a < 0 || b < 0) {
      return false;
    }
    sm_add_loop(&loops, out->shape[axis], a, b);
  }
  return sm_walk_of(&loops, walk);
}

sm_plan *sm_plan_binary(const sm_builtin *op, const sm_planner *planner) {
  const sm_operand *first = &op->inputs[0];
  const sm_operand *second = &op->inputs[1];
  const sm_operand *out = &op->output;
  const bool int8 = sm_is_int8(out);
  const bool add = op->code == SM_OP_ADD;
  binary_plan draft = {.plan.run = int8 ? run_binary_s8 : run_binary_f32, .count = sm_count(out), .add = add};
  if (op->input_count != 2 || second->type != out->type || sm_is_int8(second) != int8) {
    return 0;
  }
  if (!broadcast_walk(first, second, out, &draft.params.walk)) {
    return 0;
  }
  if (!(int8 ? sm_fused_range(op, &draft.params.range) : sm_fused_activation(op, &draft.activation))) {
    return 0;
  }
  if (int8) {
    const double a = sm_scale(first);
    const double b = sm_scale(second);
    const double common = 2 * (a > b ? a : b);
    draft.params.first = sm_scaling_for(-first->zero_point, a / common);
    draft.params.second = sm_scaling_for(-second->zero_point, b / common);
    draft.params.result = sm_scaling_for(0, add ? common / (ADD_HEADROOM * sm_scale(out)) : a * b / sm_scale(out));
  }
  binary_plan *made = planner->keep(planner->context, sizeof draft);
  if (made) {
    *made = draft;
  }
  return (sm_plan *)made;
}

typedef struct {
  sm_plan plan;
  int32_t count;
  sm_activation activation;
  float alpha;
  int8_t table[];
} function_plan;

static void run_lookup(const sm_plan *plan, const void *const *inputs, void *out, void *scratch) {
  const function_plan *own = (const function_plan *)plan;
  (void)scratch;
  sm_lookup_s8(own->table, own->count, inputs[0], out);
}

static void run_activation(const sm_plan *plan, const void *const *inputs, void *out, void *scratch) {
  const function_plan *own = (const function_plan *)plan;
  (void)scratch;
  sm_activate_f32(own->activation, own->alpha, own->count, inputs[0], out);
}

static sm_activation activation_of(int32_t code) {
  switch (code) {
    case SM_OP_RELU:
      return SM_RELU;
    case SM_OP_RELU6:
      return SM_RELU6;
    case SM_OP_LEAKY_RELU:
      return SM_LEAKY_RELU;
    case SM_OP_ELU:
      return SM_ELU;
    case SM_OP_LOGISTIC:
      return SM_LOGISTIC;
    case SM_OP_TANH:
      return SM_TANH;
    case SM_OP_HARD_SWISH:
      return SM_HARD_SWISH;
    default:
      return SM_NONE;
  }
}

sm_plan *sm_plan_function(const sm_builtin *op, const sm_planner *planner) {
  const sm_activation activation = activation_of(op->code);
  const int32_t count = sm_count(&op->output);
  const bool int8 = sm_is_int8(&op->output);
  if (op->input_count != 1 || sm_count(&op->inputs[0]) != count) {
    return 0;
  }
  if (activation == SM_NONE && !(int8 && op->code == SM_OP_QUANTIZE)) {
    return 0;
  }
  /* The library's int8 ELU is a table already. */
  if (int8 && (count < FEWEST_FOR_A_TABLE || activation == SM_ELU)) {
    return 0;
  }
  function_plan *made = sm_new_plan(planner, sizeof *made + (int8 ? LEVELS : 0), int8 ? run_lookup : run_activation);
  if (!made) {
    return 0;
  }
  made->count = count;
  made->activation = activation;
  made->alpha = op->options.alpha;
  if (!int8) {
    return &made->plan;
  }
  int8_t levels[LEVELS];
  for (int32_t level = 0; level < LEVELS; level++) {
    levels[level] = (int8_t)level;
  }
  return planner->tabulate(planner->context, levels, made->table) ? &made->plan : 0;
}

/* A caller that leaves the weights in place makes the output the input. */
static void run_widening(const sm_plan *plan, const void *const *inputs, void *out, void *scratch) {
  (void)scratch;
  if (inputs[0] != out) {
    sm_widen_f16(((const function_plan *)plan)->count, inputs[0], out);
  }
}

sm_plan *sm_plan_widening(const sm_builtin *op, const sm_planner *planner) {
  const sm_operand *in = &op->inputs[0];
  const sm_operand *out = &op->output;
  if (in->type != SM_TYPE_FLOAT16 || out->type != SM_TYPE_FLOAT32 || sm_count(in) != sm_count(out)) {
    return 0;
  }
  function_plan *made = sm_new_plan(planner, sizeof *made, run_widening);
  if (made) {
    made->count = sm_count(out);
  }
  return (sm_plan *)made;
}
