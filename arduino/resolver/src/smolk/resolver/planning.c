#include "planning.h"

void *sm_new_plan(const sm_planner *planner, uint32_t bytes, sm_run *run) {
  sm_plan *plan = planner->keep(planner->context, bytes);
  if (!plan) {
    return 0;
  }
  sm_fill(plan, (int32_t)bytes, 0);
  plan->run = run;
  return plan;
}

int32_t sm_count_between(const sm_operand *operand, int32_t first, int32_t last) {
  int32_t count = 1;
  for (int32_t axis = first; axis < last; axis++) {
    count *= operand->shape[axis];
  }
  return count;
}

/* The Q31 fraction is the top of the double's significand, rounded. A shift of 32 bits makes every sum 0. */
sm_scaling sm_scaling_for(int32_t bias, double gain) {
  const union {
    double value;
    uint64_t bits;
  } number = {gain};
  const uint64_t leading_one = 1ULL << 52;
  const uint64_t significand = (number.bits & (leading_one - 1)) | leading_one;
  uint32_t fraction = (uint32_t)((significand + (1u << 21)) >> 22);
  int32_t shift = (int32_t)(number.bits >> 52 & 0x7FF) - 1022;
  if (fraction == 1u << 31) {
    fraction /= 2;
    shift++;
  }
  if (shift < -31) {
    fraction = 1u << 30;
    shift = -32;
  }
  return (sm_scaling){bias, (int32_t)(2 * fraction), shift};
}

/* The int8 step nearest to a real value; halves round away from zero. */
static int32_t level_of(float real, const sm_operand *operand) {
  const double steps = (double)(real / operand->scales[0]);
  if (steps < -256 || steps > 256) {
    return steps < 0 ? -128 : 127;
  }
  const int32_t level = operand->zero_point + (int32_t)(steps + (steps < 0 ? -0.5 : 0.5));
  return level < -128 ? -128 : level > 127 ? 127 : level;
}

bool sm_fused_range(const sm_builtin *op, sm_range *range) {
  const sm_operand *out = &op->output;
  const int32_t fused = op->options.activation;
  *range = (sm_range){out->zero_point, -128, 127};
  if (fused == SM_FUSED_NONE) {
    return true;
  }
  range->low = level_of(fused == SM_FUSED_RELU_N1_TO_1 ? -1.0f : 0.0f, out);
  if (fused != SM_FUSED_RELU) {
    range->high = level_of(fused == SM_FUSED_RELU6 ? 6.0f : 1.0f, out);
  }
  return fused <= SM_FUSED_RELU6;
}

bool sm_fused_activation(const sm_builtin *op, sm_activation *activation) {
  const int32_t fused = op->options.activation;
  *activation = fused == SM_FUSED_RELU ? SM_RELU : fused == SM_FUSED_RELU6 ? SM_RELU6 : SM_NONE;
  return fused == SM_FUSED_NONE || *activation != SM_NONE;
}

void sm_add_loop(sm_loops *loops, int32_t count, int32_t first, int32_t second) {
  if (count == 1) {
    return;
  }
  const int32_t last = loops->depth - 1;
  if (last >= 0 && loops->first[last] == count * first && loops->second[last] == count * second) {
    count *= loops->counts[--loops->depth];
  }
  loops->counts[loops->depth] = count;
  loops->first[loops->depth] = first;
  loops->second[loops->depth] = second;
  loops->depth++;
}

bool sm_walk_of(const sm_loops *loops, sm_walk *walk) {
  *walk = (sm_walk){.counts = {1, 1, 1, 1}};
  if (loops->depth > 4) {
    return false;
  }
  for (int32_t from = 0, to = 4 - loops->depth; to < 4; from++, to++) {
    walk->counts[to] = loops->counts[from];
    walk->first[to] = loops->first[from];
    walk->second[to] = loops->second[from];
  }
  return true;
}
