/* What the planners share. Each returns NULL for a form that it does not cover. */
#ifndef SM_PLANNING_H
#define SM_PLANNING_H

#include "../engines/native/kernels.h"
#include "builtin.h"

#define SM_MOST_AXES 6

typedef sm_plan *sm_plan_one(const sm_builtin *op, const sm_planner *planner);
sm_plan_one sm_plan_convolution, sm_plan_fully_connected, sm_plan_pool;
sm_plan_one sm_plan_binary, sm_plan_function, sm_plan_widening;
sm_plan_one sm_plan_concatenation, sm_plan_gather, sm_plan_pad, sm_plan_slice, sm_plan_transpose;

typedef void sm_run(const sm_plan *plan, const void *const *inputs, void *out, void *scratch);

/* `bytes` of zeros, which start with a plan that has no scratch. */
void *sm_new_plan(const sm_planner *planner, uint32_t bytes, sm_run *run);

/* The product of the sizes from axis `first` up to `last`. */
int32_t sm_count_between(const sm_operand *operand, int32_t first, int32_t last);

static inline int32_t sm_count(const sm_operand *operand) {
  return sm_count_between(operand, 0, operand->rank);
}

static inline bool sm_is_int8(const sm_operand *operand) {
  return operand->type == SM_TYPE_INT8 && operand->scale_count > 0;
}

static inline double sm_scale(const sm_operand *operand) {
  return (double)operand->scales[0];
}

/* TFLite's fixed-point form of `gain`. */
sm_scaling sm_scaling_for(int32_t bias, double gain);

/* An operator's fused activation, for int8 and for float. Both are false if we have no form of it. */
bool sm_fused_range(const sm_builtin *op, sm_range *range);
bool sm_fused_activation(const sm_builtin *op, sm_activation *activation);

/* Nested loops over two tensors, outermost first. */
typedef struct {
  int32_t depth, counts[SM_MOST_AXES], first[SM_MOST_AXES], second[SM_MOST_AXES];
} sm_loops;

/* Adds an innermost loop, and merges it with the one around it where it can. */
void sm_add_loop(sm_loops *loops, int32_t count, int32_t first, int32_t second);

/* False if there are more loops than a walk has. */
bool sm_walk_of(const sm_loops *loops, sm_walk *walk);

#endif
