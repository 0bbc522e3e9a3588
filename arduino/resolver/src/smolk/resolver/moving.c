/* Operators that only move values, in int8 and float32. */
#include "../engines/native/support.h"
#include "planning.h"

#define LONGEST_SHORT_RUN 8 /* bytes; the C library copies longer runs faster */

static int32_t item_bytes(const sm_operand *operand) {
  return operand->type == SM_TYPE_INT8 ? 1 : 4;
}

/* The bytes between neighbours along an axis. */
static int32_t stride_of(const sm_operand *operand, int32_t axis) {
  return item_bytes(operand) * sm_count_between(operand, axis + 1, operand->rank);
}

/* An input's values, if it is a constant of `count` int32 values. */
static const int32_t *integers(const sm_builtin *op, int32_t input, int32_t count) {
  const sm_operand *operand = &op->inputs[input];
  return input < op->input_count && operand->type == SM_TYPE_INT32 && sm_count(operand) == count ? operand->constant
                                                                                                 : 0;
}

typedef struct {
  sm_plan plan;
  sm_walk walk;
  int32_t run_bytes, from, to;
  int32_t fill_bytes, fill; /* what the output holds before the copy */
} copy_plan;

static void run_copy(const sm_plan *plan, const void *const *inputs, void *out, void *scratch) {
  const copy_plan *own = (const copy_plan *)plan;
  (void)scratch;
  sm_fill(out, own->fill_bytes, own->fill);
  sm_copy(&own->walk, own->run_bytes, (const uint8_t *)inputs[0] + own->from, (uint8_t *)out + own->to);
}

static void swap(int32_t *values, int32_t a, int32_t b) {
  const int32_t held = values[a];
  values[a] = values[b];
  values[b] = held;
}

static copy_plan *plan_copy(const sm_builtin *op, sm_loops *loops, const sm_planner *planner) {
  int32_t run_bytes = item_bytes(&op->output);
  int32_t last = loops->depth - 1;
  if (last >= 0 && loops->first[last] == run_bytes && loops->second[last] == run_bytes) {
    run_bytes *= loops->counts[last];
    loops->depth = last--;
  }
  /* The longest loop goes innermost. */
  for (int32_t loop = 0; loop < last; loop++) {
    if (loops->counts[loop] <= loops->counts[last]) {
      continue;
    }
    swap(loops->counts, loop, last);
    swap(loops->first, loop, last);
    swap(loops->second, loop, last);
  }
  sm_walk walk;
  copy_plan *made = sm_walk_of(loops, &walk) ? sm_new_plan(planner, sizeof *made, run_copy) : 0;
  if (made) {
    made->walk = walk;
    made->run_bytes = run_bytes;
  }
  return made;
}

sm_plan *sm_plan_transpose(const sm_builtin *op, const sm_planner *planner) {
  const sm_operand *in = &op->inputs[0];
  const sm_operand *out = &op->output;
  const int32_t *order = integers(op, 1, in->rank);
  sm_loops loops = {0};
  if (!order || in->rank != out->rank) {
    return 0;
  }
  for (int32_t axis = 0; axis < out->rank; axis++) {
    if (order[axis] < 0 || order[axis] >= in->rank || in->shape[order[axis]] != out->shape[axis]) {
      return 0;
    }
    sm_add_loop(&loops, out->shape[axis], stride_of(in, order[axis]), stride_of(out, axis));
  }
  return (sm_plan *)plan_copy(op, &loops, planner);
}

sm_plan *sm_plan_pad(const sm_builtin *op, const sm_planner *planner) {
  const sm_operand *in = &op->inputs[0];
  const sm_operand *out = &op->output;
  const int32_t *pads = integers(op, 1, 2 * in->rank);
  sm_loops loops = {0};
  int32_t to = 0;
  if (!pads || op->input_count != 2 || in->rank != out->rank) {
    return 0;
  }
  for (int32_t axis = 0; axis < out->rank; axis++, pads += 2) {
    if (pads[0] < 0 || pads[1] < 0 || pads[0] + in->shape[axis] + pads[1] != out->shape[axis]) {
      return 0;
    }
    sm_add_loop(&loops, in->shape[axis], stride_of(in, axis), stride_of(out, axis));
    to += pads[0] * stride_of(out, axis);
  }
  copy_plan *made = plan_copy(op, &loops, planner);
  if (!made) {
    return 0;
  }
  made->to = to;
  made->fill_bytes = sm_count(out) * item_bytes(out);
  made->fill = sm_is_int8(out) ? out->zero_point : 0;
  return &made->plan;
}

typedef struct {
  int32_t start, count, step;
} axis_slice;

/* A bound counts from the end if it is negative, and stops at the axis's edge. */
static int32_t bound_of(int32_t bound, int32_t size, int32_t step) {
  const int32_t lowest = step > 0 ? 0 : -1;
  const int32_t highest = lowest + size;
  const int32_t place = bound < 0 ? bound + size : bound;
  return place < lowest ? lowest : place > highest ? highest : place;
}

/* The count is 0 for a slice that we do not cover. */
static axis_slice slice_of(const sm_builtin *op, int32_t axis) {
  const int32_t rank = op->inputs[0].rank;
  const int32_t size = op->inputs[0].shape[axis];
  const int32_t *begin = integers(op, 1, rank);
  const int32_t *end = integers(op, 2, rank);
  const int32_t *steps = integers(op, 3, rank);
  const axis_slice none = {0, 0, 0};
  if (!begin || !end) {
    return none;
  }
  if (op->code == SM_OP_SLICE) {
    const int32_t start = begin[axis];
    const int32_t count = end[axis] < 0 ? size - start : end[axis];
    return start < 0 || count > size - start ? none : (axis_slice){start, count, 1};
  }
  if (!steps || steps[axis] == 0) {
    return none;
  }
  const int32_t step = steps[axis];
  const int32_t back = step < 0;
  const int32_t start = op->options.begin_mask >> axis & 1 ? (back ? size - 1 : 0) : bound_of(begin[axis], size, step);
  const int32_t stop = op->options.end_mask >> axis & 1 ? (back ? -1 : size) : bound_of(end[axis], size, step);
  if (back ? stop >= start : stop <= start) {
    return none;
  }
  const int32_t count = 1 + (stop - start + (back ? 1 : -1)) / step;
  return (axis_slice){start, count, count > 1 ? step : 1};
}

sm_plan *sm_plan_slice(const sm_builtin *op, const sm_planner *planner) {
  const sm_operand *in = &op->inputs[0];
  const sm_operand *out = &op->output;
  sm_loops loops = {0};
  int32_t from = 0;
  if (in->rank != out->rank) {
    return 0;
  }
  for (int32_t axis = 0; axis < out->rank; axis++) {
    const axis_slice slice = slice_of(op, axis);
    if (slice.count != out->shape[axis]) {
      return 0;
    }
    sm_add_loop(&loops, slice.count, slice.step * stride_of(in, axis), stride_of(out, axis));
    from += slice.start * stride_of(in, axis);
  }
  copy_plan *made = plan_copy(op, &loops, planner);
  if (made) {
    made->from = from;
  }
  return (sm_plan *)made;
}

typedef struct {
  sm_plan plan;
  int32_t parts, rows, row_bytes;
  int32_t part_bytes[]; /* each part's share of a row */
} concatenation_plan;

static void run_concatenation(const sm_plan *plan, const void *const *inputs, void *out, void *scratch) {
  const concatenation_plan *own = (const concatenation_plan *)plan;
  sm_walk walk = {.counts = {1, 1, 1, own->rows}, .second = {0, 0, 0, own->row_bytes}};
  uint8_t *to = out;
  (void)scratch;
  for (int32_t part = 0; part < own->parts; to += own->part_bytes[part++]) {
    const int32_t run = walk.first[3] = own->part_bytes[part];
    const uint8_t *from = inputs[part];
    if (run <= LONGEST_SHORT_RUN) {
      sm_copy(&walk, run, from, to);
    } else {
      for (int32_t row = 0; row < own->rows; row++) {
        __builtin_memcpy(to + row * own->row_bytes, from + row * run, run);
      }
    }
  }
}

static bool is_encoded_alike(const sm_operand *a, const sm_operand *b) {
  if (!sm_is_int8(b)) {
    return a->type == b->type;
  }
  return sm_is_int8(a) && a->scales[0] == b->scales[0] && a->zero_point == b->zero_point;
}

/* The axis option counted from the front, or -1. */
static int32_t axis_of(const sm_builtin *op) {
  const int32_t rank = op->inputs[0].rank;
  const int32_t axis = op->options.axis < 0 ? op->options.axis + rank : op->options.axis;
  return axis >= 0 && axis < rank ? axis : -1;
}

sm_plan *sm_plan_concatenation(const sm_builtin *op, const sm_planner *planner) {
  const sm_operand *out = &op->output;
  const int32_t axis = axis_of(op);
  const int32_t parts = op->input_count;
  if (axis < 0 || out->rank != op->inputs[0].rank || op->options.activation != SM_FUSED_NONE) {
    return 0;
  }
  const int32_t rows = sm_count_between(out, 0, axis);
  int32_t values = 0;
  for (int32_t part = 0; part < parts; part++) {
    if (!is_encoded_alike(&op->inputs[part], out)) {
      return 0;
    }
    values += sm_count(&op->inputs[part]);
  }
  if (values != sm_count(out)) {
    return 0;
  }
  concatenation_plan *made = sm_new_plan(planner, sizeof *made + 4 * (uint32_t)parts, run_concatenation);
  if (!made) {
    return 0;
  }
  made->parts = parts;
  made->rows = rows;
  made->row_bytes = values / rows * item_bytes(out);
  for (int32_t part = 0; part < parts; part++) {
    made->part_bytes[part] = sm_count(&op->inputs[part]) / rows * item_bytes(out);
  }
  return &made->plan;
}

typedef struct {
  sm_plan plan;
  sm_gather_params params;
} gather_plan;

static void run_gather(const sm_plan *plan, const void *const *inputs, void *out, void *scratch) {
  const sm_gather_params params = ((const gather_plan *)plan)->params;
  const int32_t *positions = inputs[1];
  const int32_t run = params.run_bytes;
  const int32_t count = params.out_count;
  const uint8_t *from = inputs[0];
  uint8_t *to = out;
  (void)scratch;
  for (int32_t outer = 0; outer < params.outer; outer++, from += params.in_count * run, to += count * run) {
    if (run == 1) {
      for (int32_t i = 0; i < count; i++) {
        to[i] = from[positions[i]];
      }
    } else if (run == 4) {
      for (int32_t i = 0; i < count; i++) {
        SM_WORD(to + 4 * i) = SM_WORD(from + 4 * positions[i]);
      }
    } else {
      for (int32_t i = 0; i < count; i++) {
        __builtin_memcpy(to + i * run, from + positions[i] * run, run);
      }
    }
  }
}

sm_plan *sm_plan_gather(const sm_builtin *op, const sm_planner *planner) {
  const sm_operand *in = &op->inputs[0];
  const sm_operand *positions = &op->inputs[1];
  const int32_t axis = axis_of(op);
  if (op->input_count != 2 || positions->type != SM_TYPE_INT32 || axis < 0) {
    return 0;
  }
  const sm_gather_params params = {.outer = sm_count_between(in, 0, axis),
                                   .in_count = in->shape[axis],
                                   .out_count = sm_count(positions),
                                   .run_bytes = stride_of(in, axis)};
  if (params.outer * params.out_count * params.run_bytes != sm_count(&op->output) * item_bytes(in)) {
    return 0;
  }
  gather_plan *made = sm_new_plan(planner, sizeof *made, run_gather);
  if (made) {
    made->params = params;
  }
  return (sm_plan *)made;
}
