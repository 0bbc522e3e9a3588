/* Depthwise convolution. Four channels at a time, a block of the input is split into padded planes of int16, over which
 * tiles of six outputs then slide at a stride of 1 or 2. Other strides and dilations are brought to those: a dilation
 * by making every so-manyth output apart from the others, and a stride by giving each of its phases a line. */
#include "folding.h"

#define PLANE_SAMPLES 768
#define WIDEST_BLOCK 48 /* of a kernel with several rows, whose blocks share fewer of them if they are tall */

typedef struct {
  int32_t stride;      /* of the tiles */
  int32_t phases;      /* sets of outputs that are made apart */
  int32_t lines;       /* planes of each channel. Line i starts at tap i, and has every `lines`-th tap. */
  int32_t column_step; /* input columns between a plane's samples */
  int32_t step_taps, row_steps, steps;
  int32_t columns, rows; /* a block's outputs */
  int32_t pitch, line_samples;
} layout;

typedef struct {
  int32_t y, x, rows, columns; /* where its first patch starts in the input, and its outputs */
} block;

static void lay_out(const sm_geometry *geometry, layout *plan) {
  const sm_slide *down = &geometry->height, *along = &geometry->time;
  const bool strided = along->stride == 2 && along->dilation == 1;
  plan->stride = strided ? 2 : 1;
  plan->phases = along->stride == 1 ? along->dilation : 1;
  plan->lines = strided ? 1 : along->stride > 1 && along->dilation > 1 ? along->kernel : sm_min(along->stride, along->kernel);
  plan->column_step = strided ? 1 : along->stride * plan->phases;
  plan->step_taps = 2 + plan->stride;
  plan->row_steps = sm_groups_of(sm_groups_of(along->kernel, plan->lines), plan->step_taps);
  plan->steps = plan->lines * down->kernel * plan->row_steps;
  const int32_t tall = (down->kernel - 1) * down->dilation + 1, samples = PLANE_SAMPLES / plan->lines;
  const int32_t overhang = (plan->step_taps * plan->row_steps - plan->stride + 1) & ~1;
  const int32_t widest = sm_min(samples / tall - overhang, tall > 1 ? WIDEST_BLOCK * plan->stride : samples);
  const int32_t needed = sm_groups_of(geometry->out.time, 6 * plan->phases);
  plan->columns = 6 * sm_max(1, sm_min(needed, widest / (6 * plan->stride)));
  plan->pitch = plan->columns * plan->stride + overhang;
  plan->rows = sm_min(geometry->out.height, sm_max(0, samples / plan->pitch - tall) / down->stride + 1);
  plan->line_samples = ((plan->rows - 1) * down->stride + tall) * plan->pitch;
}

/* Scratch: the steps, then the planes of four channels. */
int32_t sm_depthwise_s8_scratch(const sm_geometry *geometry) {
  layout plan;
  lay_out(geometry, &plan);
  return plan.steps * (int32_t)sizeof(sm_tap_step) + 8 * plan.lines * plan.line_samples;
}

/* Returns the bytes by which the steps move in all. */
static int32_t write_advances(const layout *plan, const sm_slide *down, sm_tap_step *step) {
  int32_t last = 0;
  for (int32_t line = 0; line < plan->lines; line++) {
    for (int32_t row = 0; row < down->kernel; row++) {
      for (int32_t i = 0; i < plan->row_steps; i++, step++) {
        const int32_t place = line * plan->line_samples + row * down->dilation * plan->pitch + i * plan->step_taps;
        for (int32_t channel = 0; channel < 4; channel++) {
          if (place) step[-1].advance[channel] = 2 * (place - last);
          step->advance[channel] = -2;
        }
        last = place;
      }
    }
  }
  return 2 * last - 2;
}

SM_INLINE void write_pairs(uint32_t low, uint32_t high, uint32_t *four) {
  const uint32_t first = sm_low_halves(low, high), second = sm_high_halves(low, high);
  four[0] = sm_even_bytes(first), four[1] = sm_odd_bytes(first);
  four[2] = sm_even_bytes(second), four[3] = sm_odd_bytes(second);
}

static __attribute__((noinline)) uint32_t few_bytes(const int8_t *from, int32_t count) {
  uint32_t word = 0;
  while (count--) word = word << 8 | (uint8_t)from[count];
  return word;
}

static __attribute__((noinline)) void write_taps(const layout *plan, const sm_geometry *geometry, const int8_t *weights,
                                                 sm_tap_step *step) {
  const int32_t outputs = geometry->out.channels, row_bytes = geometry->time.kernel * outputs;
  const int32_t all_bytes = geometry->height.kernel * row_bytes, apart = plan->lines * outputs;
  const bool strided = plan->stride == 2;
  for (int32_t line_start = 0; line_start < apart; line_start += outputs) {
    for (const int8_t *row = weights; row < weights + all_bytes; row += row_bytes) {
      int32_t place = line_start;
      for (const sm_tap_step *end = step + plan->row_steps; step < end; step++) {
#define NEXT_TAP (place += apart, place - apart >= row_bytes ? 0 : outputs < 4 ? few_bytes(row + place - apart, outputs) : SM_WORD(row + place - apart))
        const uint32_t first = NEXT_TAP, second = NEXT_TAP;
        write_pairs(first, second, step->first);
        const uint32_t third = NEXT_TAP;
        write_pairs(strided ? third : second, strided ? NEXT_TAP : third, step->second);
      }
    }
  }
}

/* The part of one line of a block that lies inside the input. */
typedef struct {
  sm_planes job;
  int32_t from, to, columns;
} inside;

static bool find_inside(const layout *plan, const sm_conv_s8_params *params, const block *at, int32_t line, inside *part) {
  const sm_geometry *geometry = &params->geometry;
  const sm_slide *down = &geometry->height, *along = &geometry->time;
  const int32_t channels = geometry->in.channels, x = at->x + line * along->dilation;
  const int32_t rows = (at->rows - 1) * down->stride + (down->kernel - 1) * down->dilation + 1;
  const int32_t columns = (at->columns - 1) * plan->stride + sm_groups_of(along->kernel - line, plan->lines);
  const sm_span ys = sm_steps_inside(at->y, 1, rows, geometry->in.height);
  const sm_span xs = sm_steps_inside(x, plan->column_step, columns, geometry->in.time);
  const int32_t count = xs.stop - xs.start, lead = count ? xs.start & 1 : 0;
  part->job = (sm_planes){lead,
                          (count - lead) / 2,
                          (count - lead) % 2,
                          geometry->in.time * channels,
                          2 * plan->pitch,
                          sm_in_each_byte(params->pad_value),
                          count ? ys.stop - ys.start : 0,
                          plan->column_step * channels,
                          2 * plan->lines * plan->line_samples};
  part->from = ((at->y + ys.start) * geometry->in.time + x + xs.start * plan->column_step) * channels;
  part->to = line * plan->line_samples + ys.start * plan->pitch + xs.start;
  part->columns = count;
  return count == columns && part->job.rows == rows;
}

static __attribute__((noinline)) void split_one(const int8_t *in, const inside *part, int16_t *plane) {
  const int32_t step = part->job.column_step;
  for (int32_t row = 0; row < part->job.rows; row++) {
    const int8_t *from = in + part->from + row * part->job.row_step;
    int16_t *to = plane + part->to + row * part->job.plane_row_step / 2;
#define BODY(i) to[i] = *from, from += step
#define ADVANCE(n) to += n
    SM_UNROLLED(part->columns, BODY, ADVANCE);
  }
}

static __attribute__((noinline)) void fill_pairs(int16_t *to, int32_t count, uint32_t pair) {
#define FILL(i) SM_WORD(to + 2 * (i)) = pair
#define FILLED(n) to += 2 * (n)
  SM_UNROLLED(count, FILL, FILLED);
}

typedef struct {
  sm_plane_tiles tiles;
  void (*run)(const sm_plane_tiles *, const sm_folded *);
  int32_t moved, pitch_bytes, tile_bytes, out_row;
} sweep;

/* For a scaling that does not fold: a tile at a time, through its sums. */
static __attribute__((noinline)) void run_unfolded(const sweep *how, const sm_scaling *scaling, const sm_range *range) {
  const sm_plane_tiles *tiles = &how->tiles;
  const sm_folded unused = {1, 1, 1, 1};
  int32_t sums[6];
  for (int32_t i = 0; i < tiles->tiles; i++) {
    const int16_t *samples = tiles->samples + i * (tiles->sample_step + how->moved) / 2;
    const sm_plane_tiles one = {samples, tiles->steps, sums, 4, 4, 0, 1, tiles->count, SM_FINISH_STORE};
    how->run(&one, &unused);
    sm_requantise_row(sums, tiles->count, scaling, range, (int8_t *)tiles->out + i * tiles->out_tile_step, tiles->out_step);
  }
}

/* One channel of a block. Tiles run down its columns, or along its rows where that takes fewer calls. */
static __attribute__((noinline)) void run_channel(sweep *how, const block *at, const sm_scaling *scaling,
                                                  const sm_range *range, int32_t bound, const int16_t *plane, int8_t *out) {
  sm_plane_tiles *tiles = &how->tiles;
  sm_folded folded;
  const bool folds = sm_fold(scaling, range->zero_point, 0, bound, &folded);
  int32_t column = 0;
  if (at->columns >= 6 * at->rows + 6) {
    tiles->tiles = at->columns / 6, tiles->count = 6, column = 6 * tiles->tiles;
    tiles->sample_step = how->tile_bytes - how->moved, tiles->out_tile_step = 6 * tiles->out_step;
    for (int32_t row = 0; row < at->rows; row++) {
      tiles->samples = plane + row * how->pitch_bytes / 2, tiles->out = out + row * how->out_row;
      folds ? how->run(tiles, &folded) : run_unfolded(how, scaling, range);
    }
    plane += tiles->tiles * how->tile_bytes / 2;
  }
  tiles->tiles = at->rows, tiles->sample_step = how->pitch_bytes - how->moved, tiles->out_tile_step = how->out_row;
  for (; column < at->columns; column += 6, plane += how->tile_bytes >> 1) {
    tiles->samples = plane, tiles->out = out + column * tiles->out_step, tiles->count = sm_min(6, at->columns - column);
    folds ? how->run(tiles, &folded) : run_unfolded(how, scaling, range);
  }
}

static void run_block(const layout *plan, const sm_conv_s8_params *params, const block *at, sweep *how, const int8_t *in,
                      int8_t *out, sm_tap_step *steps) {
  const sm_geometry geometry = params->geometry;
  const sm_range range = params->range;
  const int32_t outputs = geometry.out.channels, copies = outputs / geometry.in.channels;
  const int32_t plane_samples = plan->lines * plan->line_samples;
  const int32_t bound = sm_min(geometry.height.kernel * geometry.time.kernel, 1 << 16) << 14;
  const bool by_words = copies == 1 && outputs >= 4;
  int16_t *planes = (int16_t *)(steps + plan->steps);
  inside part;
  bool unpadded = true;
  for (int32_t line = 0; line < plan->lines; line++) unpadded &= find_inside(plan, params, at, line, &part);
  if (!unpadded) {
    const int32_t used = sm_min(4, geometry.in.channels);
    fill_pairs(planes, used * plane_samples / 2, (uint16_t)params->pad_value * 0x00010001u);
  }
  for (int32_t next = 0, first_split = 0, end_split = 0; next < outputs; next += 4) {
    /* The last four channels overlap those before them, so that words can be read. */
    const int32_t first = sm_max(0, sm_min(next, outputs - 4)), count = sm_min(4, outputs);
    const int32_t source = by_words ? first : first / copies;
    const int32_t end = by_words ? first + 4 : (first + count - 1) / copies + 1;
    for (int32_t line = 0; end > end_split && line < plan->lines; line++) {
      if (plan->lines > 1) find_inside(plan, params, at, line, &part);
      if (!part.job.rows) continue;
      if (by_words) SM_ROW(sm_split_planes_s8)(in + part.from + first, planes + part.to - part.job.lead, &part.job);
      for (int32_t i = source; !by_words && i < end; i++) split_one(in + i, &part, planes + (i - source) * plane_samples);
    }
    if (end > end_split) first_split = source, end_split = end;
    write_taps(plan, &geometry, params->weights + first, steps);
    for (int32_t i = next - first; i < count; i++) {
      const int32_t plane = by_words ? i : (first + i) / copies - first_split;
      how->tiles.steps = &steps->first[i];
      run_channel(how, at, &params->scalings[first + i], &range, bound, planes + plane * plane_samples, out + first + i);
    }
  }
}

void sm_depthwise_s8(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch) {
  const sm_geometry *geometry = &params->geometry;
  const sm_slide *down = &geometry->height, *along = &geometry->time;
  const sm_shape shape = geometry->out;
  layout plan;
  lay_out(geometry, &plan);
  sweep how;
  how.tiles.out_step = plan.phases * shape.channels, how.tiles.finish = sm_finish_for(&params->range);
  how.run = plan.stride == 2 ? SM_ROW(sm_strided_plane_tiles_s8) : SM_ROW(sm_plane_tiles_s8);
  how.moved = write_advances(&plan, down, scratch);
  how.pitch_bytes = 2 * plan.pitch * down->stride, how.tile_bytes = 12 * plan.stride;
  how.out_row = shape.time * shape.channels;
  for (int32_t phase = 0; phase < plan.phases; phase++) {
    for (int32_t time = phase; time < shape.time; time += plan.columns * plan.phases) {
      for (int32_t row = 0; row < shape.height; row += plan.rows) {
        const block at = {row * down->stride - down->pad, time * along->stride - along->pad,
                          sm_min(plan.rows, shape.height - row),
                          sm_min(plan.columns, sm_groups_of(shape.time - time, plan.phases))};
        run_block(&plan, params, &at, &how, in, out + (row * shape.time + time) * shape.channels, scratch);
      }
    }
  }
  sm_narrow_to_range(&params->range, sm_values_in(&shape), out);
}
