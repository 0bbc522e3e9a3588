/* Depthwise convolution. Four channels at a time, a block of the input is split into padded planes of int16, over which
 * tiles of six outputs then slide at a stride of 1 or 2. Other strides and dilations are brought to those: a dilation
 * by making every so-manyth output apart from the others, and a stride by giving each of its phases a line. */
#include "folding.h"

#define BLOCK_SAMPLES 3072 /* in all planes together */
#define WIDEST_BLOCK 48    /* of a kernel with several rows, whose blocks share fewer of them if they are tall */

typedef struct {
  int32_t stride;      /* of the tiles */
  int32_t phases;      /* sets of outputs that are made apart */
  int32_t lines;       /* planes of each channel. Line i starts at tap i, and has every `lines`-th tap. */
  int32_t column_step; /* input columns between a plane's samples */
  int32_t step_taps, row_steps, steps;
  int32_t columns, rows; /* a block's outputs */
  int32_t pitch, line_samples;
  int32_t value_bytes; /* of the input and the output */
} layout;

typedef struct {
  int32_t y, x, rows, columns; /* where its first patch starts in the input, and its outputs */
} block;

static void lay_out(const sm_geometry *geometry, layout *plan) {
  const sm_slide *down = &geometry->height;
  const sm_slide *along = &geometry->time;
  const bool strided = along->stride == 2 && along->dilation == 1;
  plan->stride = strided ? 2 : 1;
  plan->phases = along->stride == 1 ? along->dilation : 1;
  const bool line_each_tap = along->stride > 1 && along->dilation > 1;
  plan->lines = strided ? 1 : line_each_tap ? along->kernel : sm_min(along->stride, along->kernel);
  plan->column_step = strided ? 1 : along->stride * plan->phases;
  plan->step_taps = 2 + plan->stride;
  plan->row_steps = sm_groups_of(sm_groups_of(along->kernel, plan->lines), plan->step_taps);
  plan->steps = plan->lines * down->kernel * plan->row_steps;
  const int32_t tall = (down->kernel - 1) * down->dilation + 1;
  const int32_t samples = BLOCK_SAMPLES / (sm_min(4, geometry->in.channels) * plan->lines);
  const int32_t overhang = (plan->step_taps * plan->row_steps - plan->stride + 1) & ~1;
  const int32_t widest = sm_min(samples / tall - overhang, tall > 1 ? WIDEST_BLOCK * plan->stride : samples);
  const int32_t needed = sm_groups_of(geometry->out.time, 6 * plan->phases);
  plan->columns = 6 * sm_max(1, sm_min(needed, widest / (6 * plan->stride)));
  plan->pitch = plan->columns * plan->stride + overhang;
  plan->rows = sm_min(geometry->out.height, sm_max(0, samples / plan->pitch - tall) / down->stride + 1);
  plan->line_samples = ((plan->rows - 1) * down->stride + tall) * plan->pitch;
}

/* With one or two outputs for each channel, as in a mean over time, planes would cost more than they save. */
static bool is_direct(const sm_geometry *geometry) {
  const sm_shape *out = &geometry->out;
  return out->height * out->time < 3 && out->channels == geometry->in.channels && out->channels >= 4;
}

/* Scratch: the steps, then the planes of up to four channels. */
int32_t sm_depthwise_s8_scratch(const sm_geometry *geometry) {
  if (is_direct(geometry)) {
    return 0;
  }
  layout plan;
  lay_out(geometry, &plan);
  const int32_t planes = sm_min(4, geometry->in.channels) * plan.lines;
  return plan.steps * (int32_t)sizeof(sm_tap_step) + 2 * planes * plan.line_samples;
}

SM_INLINE void set_advance(sm_tap_step *step, int32_t bytes) {
  step->advance[0] = step->advance[1] = step->advance[2] = step->advance[3] = bytes;
}

/* Returns the bytes by which the steps move in all. */
static int32_t write_advances(const layout *plan, const sm_slide *down, sm_tap_step *step) {
  int32_t last = 0;
  for (int32_t line = 0; line < plan->lines; line++) {
    for (int32_t row = 0; row < down->kernel; row++) {
      for (int32_t i = 0; i < plan->row_steps; i++, step++) {
        const int32_t place = line * plan->line_samples + row * down->dilation * plan->pitch + i * plan->step_taps;
        if (place) {
          set_advance(step - 1, 2 * (place - last));
        }
        last = place;
      }
    }
  }
  set_advance(step - 1, -2);
  return 2 * last - 2;
}

SM_INLINE void write_pairs(uint32_t low, uint32_t high, uint32_t *four) {
  const uint32_t first = sm_low_halves(low, high);
  const uint32_t second = sm_high_halves(low, high);
  four[0] = sm_even_bytes(first);
  four[1] = sm_odd_bytes(first);
  four[2] = sm_even_bytes(second);
  four[3] = sm_odd_bytes(second);
}

static __attribute__((noinline)) uint32_t few_bytes(const int8_t *from, int32_t count) {
  uint32_t word = 0;
  while (count--) {
    word = word << 8 | (uint8_t)from[count];
  }
  return word;
}

/* One row of taps, `apart` bytes from each other, where at least four filters lie side by side. */
SM_INLINE sm_tap_step *write_row(const int8_t *tap, int32_t apart, int32_t left, bool strided, sm_tap_step *step) {
  do {
    const uint32_t first = SM_WORD(tap);
    const uint32_t second = left > 1 ? SM_WORD(tap + apart) : 0;
    const uint32_t third = left > 2 ? SM_WORD(tap + 2 * apart) : 0;
    write_pairs(first, second, step->first);
    write_pairs(strided ? third : second, !strided ? third : left > 3 ? SM_WORD(tap + 3 * apart) : 0, step->second);
    step++;
    left -= 3 + strided;
    if (left > 0) {
      tap += (3 + strided) * apart;
    }
  } while (left > 0);
  return step;
}

static __attribute__((noinline)) void write_taps(const layout *plan, const sm_geometry *geometry, const int8_t *weights,
                                                 sm_tap_step *step) {
  const int32_t outputs = geometry->out.channels;
  const int32_t rows = geometry->height.kernel;
  const int32_t taps = geometry->time.kernel;
  if (outputs >= 4 && plan->lines == 1) {
    const int8_t *const end = weights + rows * taps * outputs;
    if (plan->stride == 1) {
      for (; weights < end; weights += taps * outputs) {
        step = write_row(weights, outputs, taps, false, step);
      }
    } else {
      for (; weights < end; weights += taps * outputs) {
        step = write_row(weights, outputs, taps, true, step);
      }
    }
    return;
  }
  for (int32_t line = 0; line < plan->lines; line++) {
    for (int32_t i = 0; i < rows * plan->row_steps; i++, step++) {
      uint32_t four[4];
      for (int32_t j = 0; j < 4; j++) {
        const int32_t tap = line + (i % plan->row_steps * plan->step_taps + j) * plan->lines;
        const int32_t row_start = i / plan->row_steps * taps;
        four[j] = tap < taps ? few_bytes(weights + (row_start + tap) * outputs, sm_min(outputs, 4)) : 0;
      }
      write_pairs(four[0], four[1], step->first);
      write_pairs(four[plan->stride], four[plan->stride + 1], step->second);
    }
  }
}

/* The part of one line of a block that lies inside the input. */
typedef struct {
  sm_planes job;
  int32_t from, to, columns;
} inside;

static bool find_inside(const layout *plan, const sm_conv_s8_params *params, const block *at, int32_t line,
                        inside *part) {
  const sm_geometry *geometry = &params->geometry;
  const sm_slide *down = &geometry->height;
  const sm_slide *along = &geometry->time;
  const int32_t position_bytes = geometry->in.channels * plan->value_bytes;
  const int32_t x = at->x + line * along->dilation;
  const int32_t rows = (at->rows - 1) * down->stride + (down->kernel - 1) * down->dilation + 1;
  const int32_t columns = (at->columns - 1) * plan->stride + sm_groups_of(along->kernel - line, plan->lines);
  const sm_span ys = sm_steps_inside(at->y, 1, rows, geometry->in.height);
  const sm_span xs = sm_steps_inside(x, plan->column_step, columns, geometry->in.time);
  const int32_t count = xs.stop - xs.start;
  const int32_t lead = count ? xs.start & 1 : 0;
  part->job = (sm_planes){lead,
                          (count - lead) / 2,
                          (count - lead) % 2,
                          geometry->in.time * position_bytes,
                          2 * plan->pitch,
                          sm_in_each_byte(params->pad_value),
                          count ? ys.stop - ys.start : 0,
                          plan->column_step * position_bytes,
                          2 * plan->lines * plan->line_samples};
  part->from = ((at->y + ys.start) * geometry->in.time + x + xs.start * plan->column_step) * position_bytes;
  part->to = line * plan->line_samples + ys.start * plan->pitch + xs.start;
  part->columns = count;
  return count == columns && part->job.rows == rows;
}

static __attribute__((noinline)) void split_one(const int8_t *in, const inside *part, int16_t *plane) {
  const int32_t step = part->job.column_step;
  for (int32_t row = 0; row < part->job.rows; row++) {
    const int8_t *from = in + part->from + row * part->job.row_step;
    int16_t *to = plane + part->to + row * part->job.plane_row_step / 2;
#define BODY(i)    \
  do {             \
    to[i] = *from; \
    from += step;  \
  } while (0)
#define ADVANCE(n) to += n
    SM_UNROLLED(part->columns, BODY, ADVANCE);
  }
}

/* Like calls of the tile loop, each this many samples and output bytes after the last. */
typedef struct {
  sm_plane_tiles tiles;
  int32_t calls, first_sample, first_out, sample_step, out_step;
} sweep;

typedef struct {
  layout plan;
  sm_conv_s8_params params;
  sm_split_halves *split_halves;
  int32_t finish;
  void (*run)(const sm_plane_tiles *, const sm_folded *);
  sm_tap_step *steps;
  int32_t moved; /* bytes, by one tile's steps */
  int32_t bound; /* of any sum */
} work;

/* Whole tiles run down a block's columns, or along its rows if that takes fewer calls. Partial ones run down. */
static sweep *plan_sweeps(const work *job, const block *at, sweep *next) {
  const sm_geometry *geometry = &job->params.geometry;
  const int32_t whole = at->columns / 6;
  const int32_t rest = at->columns - 6 * whole;
  const int32_t finish = job->finish;
  const int32_t out_step = job->plan.phases * geometry->out.channels * job->plan.value_bytes;
  const int32_t out_row = geometry->out.time * geometry->out.channels * job->plan.value_bytes;
  const int32_t right = 6 * job->plan.stride;
  const int32_t below = job->plan.pitch * geometry->height.stride;
  for (int32_t partial = !whole; partial <= (rest > 0); partial++, next++) {
    const bool along = !partial && whole > at->rows;
    next->tiles.out_step = out_step;
    next->tiles.finish = finish;
    next->tiles.count = partial ? rest : 6;
    next->tiles.out_tile_step = along ? 6 * out_step : out_row;
    next->out_step = along ? out_row : 6 * out_step;
    next->tiles.sample_step = 2 * (along ? right : below) - job->moved;
    next->sample_step = along ? below : right;
    next->tiles.tiles = along ? whole : at->rows;
    next->calls = along ? at->rows : partial ? 1 : whole;
    next->first_sample = partial * whole * right;
    next->first_out = partial * whole * 6 * out_step;
  }
  return next;
}

/* For a scaling that does not fold: a few tiles at a time, through its sums. */
static __attribute__((noinline)) void run_unfolded(const work *job, const sm_plane_tiles *tiles,
                                                   const sm_scaling *scaling) {
  enum { MOST = 8 };
  const sm_folded unused = {1, 1, 1, 1};
  const sm_range whole = {job->params.range.zero_point, -128, 127};
  const bool joined = tiles->out_tile_step == tiles->count * tiles->out_step;
  int32_t sums[6 * MOST];
  for (int32_t done = 0; done < tiles->tiles; done += MOST) {
    const int32_t count = sm_min(MOST, tiles->tiles - done);
    const int32_t each = tiles->count;
    const int16_t *samples = tiles->samples + done * (tiles->sample_step + job->moved) / 2;
    const sm_plane_tiles some = {samples, tiles->steps, sums,           4, 4 * each, tiles->sample_step,
                                 count,   each,         SM_FINISH_STORE};
    job->run(&some, &unused);
    for (int32_t i = 0; i < (joined ? 1 : count); i++) {
      int8_t *out = (int8_t *)tiles->out + (done + i) * tiles->out_tile_step;
      sm_requantise_row(sums + i * each, joined ? count * each : each, scaling, &whole, out, tiles->out_step);
    }
  }
}

/* The bound that any weights give is often too wide for a scaling that shifts little. */
static __attribute__((noinline)) bool folds_by_weights(const work *job, int32_t channel, sm_folded *folded) {
  const sm_conv_s8_params *params = &job->params;
  int32_t total = 0;
  for (int32_t i = 0; i < params->geometry.height.kernel * params->geometry.time.kernel; i++) {
    const int32_t weight = params->weights[i * params->geometry.out.channels + channel];
    total += sm_max(weight, -weight);
  }
  return sm_fold(&params->scalings[channel], params->range.zero_point, 0, 128 * total, folded);
}

static __attribute__((noinline)) void run_sweeps(const work *job, sweep *pass, const sweep *end, int32_t channel,
                                                 const uint32_t *steps, const int16_t *plane, int8_t *out) {
  const sm_conv_s8_params *params = &job->params;
  const sm_scaling *scaling = &params->scalings[channel];
  sm_folded folded = {1, scaling->bias, scaling->multiplier, 0}; /* as int16 needs it */
  const bool folds = job->split_halves || sm_fold(scaling, params->range.zero_point, 0, job->bound, &folded) ||
                     folds_by_weights(job, channel, &folded);
  do {
    sm_plane_tiles *tiles = &pass->tiles;
    tiles->samples = plane + pass->first_sample;
    tiles->steps = steps;
    tiles->out = out + pass->first_out;
    for (int32_t calls = pass->calls;;) {
      folds ? job->run(tiles, &folded) : run_unfolded(job, tiles, scaling);
      if (--calls == 0) {
        break;
      }
      tiles->samples += pass->sample_step;
      tiles->out = (int8_t *)tiles->out + pass->out_step;
    }
  } while (++pass != end);
}

/* Where a block takes one call for each channel, what surrounds the calls matters. `tiles` is set for the first of four
 * channels, each on a plane of its own. Returns how many are done: it stops at a scaling that does not fold. */
static __attribute__((noinline)) int32_t run_four(const work *job, sm_plane_tiles *tiles, const sm_scaling *scalings) {
  const int32_t plane_samples = job->plan.lines * job->plan.line_samples;
  for (int32_t done = 0;;) {
    sm_folded folded;
    if (!sm_fold(scalings++, job->params.range.zero_point, 0, job->bound, &folded)) {
      return done;
    }
    job->run(tiles, &folded);
    if (++done == 4) {
      return done;
    }
    tiles->samples += plane_samples;
    tiles->steps++;
    tiles->out = (int8_t *)tiles->out + 1;
  }
}

/* Fills the planes from `count` input channels. `part` is already known if there is one line. */
static __attribute__((noinline)) void split(const work *job, const block *at, inside *part, const int8_t *in,
                                            int32_t count, int16_t *planes) {
  const layout *plan = &job->plan;
  for (int32_t line = 0; line < plan->lines; line++) {
    if (plan->lines > 1) {
      find_inside(plan, &job->params, at, line, part);
    }
    if (!part->job.rows) {
      continue;
    }
    if (job->split_halves) {
      job->split_halves(in + part->from, &part->job, part->columns, count, planes + part->to);
      continue;
    }
    if (count == 4) {
      SM_ROW(sm_split_planes_s8)(in + part->from, planes + part->to - part->job.lead, &part->job);
      continue;
    }
    for (int32_t i = 0; i < count; i++) {
      split_one(in + i, part, planes + i * part->job.plane_bytes / 2);
    }
  }
}

static __attribute__((noinline)) void run_block(const work *job, const block *at, const int8_t *in, int8_t *out) {
  const layout *plan = &job->plan;
  const sm_conv_s8_params *params = &job->params;
  const int32_t channels = params->geometry.in.channels;
  const int32_t outputs = params->geometry.out.channels;
  const int32_t copies = outputs / channels;
  const int32_t plane_samples = plan->lines * plan->line_samples;
  int16_t *const planes = (int16_t *)(job->steps + plan->steps);
  inside part;
  bool unpadded = true;
  for (int32_t line = 0; line < plan->lines; line++) {
    unpadded &= find_inside(plan, params, at, line, &part);
  }
  if (!unpadded) {
    sm_fill_halves(planes, sm_min(4, channels) * plane_samples, params->pad_value);
  }
  sweep passes[2];
  const sweep *const end = plan_sweeps(job, at, passes);
  const bool one_call = end == passes + 1 && passes->calls == 1 && copies == 1 && outputs >= 4 && !job->split_halves;
  /* The last four channels, of the input and of the output, overlap those before them so that words can be read. */
  const int16_t *plane = planes;
  for (int32_t channel = 0, source = 0, split_to = 0, written_to = 0, copy = 0; channel < outputs;) {
    if (source == split_to) {
      const int32_t count = sm_min(4, channels);
      split_to = sm_min(source + 4, channels);
      split(job, at, &part, in + (split_to - count) * plan->value_bytes, count, planes);
      plane = planes + (source - split_to + count) * plane_samples;
    }
    if (channel == written_to) {
      written_to = sm_max(4, sm_min(channel + 4, outputs));
      write_taps(plan, &params->geometry, params->weights + written_to - 4, job->steps);
    }
    if (one_call && channel + 4 == written_to) {
      passes->tiles.samples = plane;
      passes->tiles.steps = job->steps->first;
      passes->tiles.out = out + channel;
      const int32_t done = run_four(job, &passes->tiles, params->scalings + channel);
      channel += done;
      source += done;
      plane += done * plane_samples;
      if (done == 4) {
        continue;
      }
    }
    run_sweeps(job, passes, end, channel, &job->steps->first[channel - written_to + 4], plane,
               out + channel * plan->value_bytes);
    channel++;
    if (++copy == copies) {
      copy = 0;
      source++;
      plane += plane_samples;
    }
  }
}

void sm_depthwise_by_planes(const sm_conv_s8_params *params, sm_split_halves *split_halves, const void *in, void *out,
                            void *scratch) {
  work job;
  sm_copy_bytes(params, &job.params, sizeof *params); /* out of flash, which has wait states */
  const sm_geometry *geometry = &job.params.geometry;
  const sm_slide *down = &geometry->height;
  const sm_slide *along = &geometry->time;
  const sm_shape *shape = &geometry->out;
  const layout *plan = &job.plan;
  lay_out(geometry, &job.plan);
  job.split_halves = split_halves;
  job.plan.value_bytes = split_halves ? 2 : 1;
  job.finish = sm_finish_for(&job.params.range) + (split_halves ? SM_FINISH_INT16 : 0);
  job.run = plan->stride == 2 ? SM_ROW(sm_strided_plane_tiles_s8) : SM_ROW(sm_plane_tiles_s8);
  job.bound = sm_min(down->kernel * along->kernel, 1 << 16) << 14;
  job.steps = scratch;
  job.moved = write_advances(plan, down, job.steps);
  for (int32_t phase = 0; phase < plan->phases; phase++) {
    for (int32_t time = phase; time < shape->time; time += plan->columns * plan->phases) {
      for (int32_t row = 0; row < shape->height; row += plan->rows) {
        const block at = {row * down->stride - down->pad, time * along->stride - along->pad,
                          sm_min(plan->rows, shape->height - row),
                          sm_min(plan->columns, sm_groups_of(shape->time - time, plan->phases))};
        run_block(&job, &at, in, (int8_t *)out + (row * shape->time + time) * shape->channels * plan->value_bytes);
      }
    }
  }
}

void sm_depthwise_s8(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch) {
  if (is_direct(&params->geometry)) {
    sm_direct_depthwise(params, in, out);
    return;
  }
  sm_depthwise_by_planes(params, 0, in, out, scratch);
  sm_narrow_to_range(&params->range, sm_values_in(&params->geometry.out), out);
}
