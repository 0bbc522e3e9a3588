/* A convolution as a product of matrices, in tiles of three positions by four channels. Patches and filters are both
 * packed into scratch. Where they do not all fit, whichever costs less is packed more than once. */
#include "folding.h"

#define NEVER_SLICED 128
#define FINISH_DEAD (-1) /* all four filters are dead, so nothing is summed */

/* Four filters. Their packed taps follow. */
typedef struct {
  sm_folded scalings[4];
  int32_t finish;
} filter_group;

/* Scratch holds `tiles` tiles of patches, and `slots` groups of filters. With one slot, groups pass through it. */
typedef struct {
  int32_t tiles, slots;
  int32_t packings; /* of a tile or a group, in all */
} blocking;

typedef struct {
  const sm_conv_s8_params *params;
  const int8_t *in;
  int32_t depth, span;
  int32_t *sums, *patches;
  int8_t *copies;
} work;

static bool is_pointwise(const sm_geometry *geometry) {
  return geometry->height.kernel * geometry->time.kernel * geometry->height.stride * geometry->time.stride == 1 &&
         geometry->in.height == geometry->out.height && geometry->in.time == geometry->out.time &&
         geometry->height.pad + geometry->time.pad == 0;
}

static blocking choose_blocking(const sm_geometry *geometry) {
  const int32_t unit_bytes = 8 * sm_patch_length(geometry) + (int32_t)sizeof(filter_group);
  const int32_t units = sm_max(2, sm_scratch_budget(geometry) / unit_bytes);
  const int32_t all_tiles = sm_groups_of(geometry->out.height * geometry->out.time, 3);
  const int32_t groups = sm_groups_of(geometry->out.channels, 4);
  const int32_t most = sm_min(all_tiles, SM_MOST_TILES);
  const int32_t alone = sm_min(most, units - 1);
  const blocking passing = {alone, 1, sm_groups_of(all_tiles, alone) * groups + all_tiles};
  const int32_t tiles = sm_min(most, sm_max(units - groups, sm_groups_of(units, 4)));
  const int32_t slots = sm_min(groups, units - tiles);
  const blocking keeping = {tiles, slots, sm_groups_of(groups, slots) * all_tiles + groups};
  return passing.packings <= keeping.packings ? passing : keeping;
}

/* Whether long filters or their patches would be packed so often that sm_sliced_conv is quicker. */
bool sm_gains_from_slices(const sm_geometry *geometry) {
  if (sm_patch_length(geometry) <= NEVER_SLICED) {
    return false;
  }
  const int32_t all_tiles = sm_groups_of(geometry->out.height * geometry->out.time, 3);
  return 2 * choose_blocking(geometry).packings > 3 * (all_tiles + sm_groups_of(geometry->out.channels, 4));
}

/* Scratch: four rows of sums, the packed patches, the groups, and three patches as bytes. */
int32_t sm_tiled_conv_scratch(const sm_geometry *geometry) {
  const blocking blocks = choose_blocking(geometry);
  const int32_t depth = sm_patch_length(geometry);
  const int32_t copies = is_pointwise(geometry) ? 0 : 4 * sm_groups_of(3 * depth, 4);
  return 48 * SM_MOST_TILES + 8 * depth * (blocks.tiles + blocks.slots) + blocks.slots * (int32_t)sizeof(filter_group) +
         copies;
}

static bool fits_fields(const int8_t *weights, int32_t filters, int32_t depth, int32_t span) {
  for (; filters > 0; filters--, weights += depth) {
    for (int32_t start = 0; start < depth; start += span) {
      int32_t total = 0;
      for (int32_t k = start; k < sm_min(start + span, depth); k++) {
        total += sm_max(weights[k], -weights[k]);
      }
      if (128 * total > SM_TILE_OFFSET) {
        return false;
      }
    }
  }
  return true;
}

int32_t sm_conv_s8_span(const int8_t *weights, int32_t filters, int32_t depth) {
  for (int32_t parts = 1;; parts += 1 + parts / 4) {
    const int32_t span = sm_groups_of(depth, parts);
    if (span <= SM_SAFE_TAPS || fits_fields(weights, filters, depth, span)) {
      return span;
    }
  }
}

/* Folds four scalings, and returns the finish that they allow. */
static __attribute__((noinline)) int32_t fold_four(const sm_scaling *scaling, const sm_range *range, int32_t bound,
                                                   sm_folded *folded) {
  const int32_t zero_point = range->zero_point;
  int32_t dead = 0;
  for (const sm_folded *end = folded + 4; folded != end; folded++, scaling++) {
    if (sm_fold(scaling, zero_point, SM_TILE_OFFSET, bound, folded)) {
      continue;
    }
    if (!sm_fold_constant(scaling, range, bound, folded)) {
      return SM_FINISH_STORE;
    }
    dead++;
  }
  return dead == 4 ? FINISH_DEAD : sm_finish_for(range);
}

static __attribute__((noinline)) void pack_group(const work *job, int32_t channel, filter_group *group) {
  const sm_conv_s8_params *params = job->params;
  const int32_t depth = job->depth;
  const int32_t bound = sm_min(depth, SM_SAFE_TAPS) << 14;
  const bool one_span = job->span >= depth;
  group->finish =
      one_span ? fold_four(params->scalings + channel, &params->range, bound, group->scalings) : SM_FINISH_STORE;
  if (group->finish == FINISH_DEAD) {
    return;
  }
  const sm_runs runs = {{depth, 2 * depth, 3 * depth}, depth, 0, 1};
  SM_ROW(sm_pack_runs_s8)(params->weights + channel * depth, (int32_t *)(group + 1), &runs);
}

static __attribute__((noinline)) void write_dead_group(const filter_group *group, int32_t count, int32_t out_step,
                                                       int8_t *out) {
  uint32_t levels = 0;
  for (int32_t i = 0; i < 4; i++) {
    levels |= (uint32_t)(uint8_t)(group->scalings[i].nudge >> SM_FOLDED_BITS) << 8 * i;
  }
  for (; count > 0; count--, out += out_step) {
    SM_WORD(out) = levels;
  }
}

/* A last tile with fewer than three positions repeats one. */
static void pack_pointwise(const work *job, int32_t first, int32_t count) {
  const int32_t depth = job->depth;
  const int32_t whole = count / 3;
  const int32_t rest = count - 3 * whole;
  const sm_runs runs = {{depth, depth, 2 * depth}, depth, 3 * depth, whole};
  if (whole) {
    SM_ROW(sm_pack_patches_s8)(job->in + first * depth, job->patches, &runs);
  }
  if (!rest) {
    return;
  }
  const int32_t second = (rest - 1) * depth;
  const sm_runs last = {{second, second, second}, depth, 0, 1};
  SM_ROW(sm_pack_patches_s8)(job->in + (first + 3 * whole) * depth, job->patches + 2 * depth * whole, &last);
}

/* Packs whole tiles of one row that meet no padding, with no dilation along time. `from` is the first patch. */
static __attribute__((noinline)) void pack_inner_tiles(const sm_geometry *geometry, const int8_t *from, int32_t tiles,
                                                       int32_t *to) {
  const int32_t channels = geometry->in.channels;
  const int32_t apart = geometry->time.stride * channels;
  const int32_t rows = geometry->height.kernel;
  sm_runs runs = {{apart, apart, 2 * apart}, geometry->time.kernel * channels, 3 * apart, tiles};
  if (rows == 1) {
    SM_ROW(sm_pack_patches_s8)(from, to, &runs);
    return;
  }
  runs.step = geometry->height.dilation * geometry->in.time * channels;
  runs.count = rows;
  for (const int32_t tile_words = 2 * rows * runs.length; tiles > 0; tiles--, from += 3 * apart, to += tile_words) {
    SM_ROW(sm_pack_patches_s8)(from, to, &runs);
  }
}

/* Patches are packed from where they lie, unless one of a tile's three meets the padding. */
static void pack_patches(const work *job, int32_t first, int32_t count) {
  const sm_geometry geometry = job->params->geometry;
  const sm_slide *down = &geometry.height;
  const sm_slide *along = &geometry.time;
  const int32_t channels = geometry.in.channels;
  const int32_t depth = job->depth;
  const int32_t last_y = geometry.in.height - 1 - (down->kernel - 1) * down->dilation;
  const int32_t last_x = geometry.in.time - 1 - (along->kernel - 1) * along->dilation;
  const int32_t row_step = down->dilation * geometry.in.time * channels;
  int32_t row = first / geometry.out.time;
  int32_t time = first - row * geometry.out.time;
  const int32_t inner_end = last_x < 0 ? 0 : sm_min(geometry.out.time, (last_x + along->pad) / along->stride + 1);
  for (int32_t *to = job->patches; count > 0; to += 2 * depth) {
    const int32_t top = row * down->stride - down->pad;
    const int32_t left = time * along->stride - along->pad;
    const int32_t room = sm_min(count, inner_end - time);
    if (room >= 3 && along->dilation == 1 && (top | left | (last_y - top)) >= 0) {
      const int32_t tiles = room / 3;
      pack_inner_tiles(&geometry, job->in + (top * geometry.in.time + left) * channels, tiles, to);
      to += 2 * depth * (tiles - 1);
      count -= 3 * tiles;
      time += 3 * tiles;
      if (time == geometry.out.time) {
        time = 0;
        row++;
      }
      continue;
    }
    int32_t rows[3], times[3], starts[3];
    bool inside = true;
    for (int32_t i = 0; i < 3; i++) {
      const int32_t y = row * down->stride - down->pad;
      const int32_t x = time * along->stride - along->pad;
      rows[i] = row;
      times[i] = time;
      starts[i] = (y * geometry.in.time + x) * channels;
      if ((y | x | (last_y - y) | (last_x - x)) < 0) {
        inside = false;
      }
      if (--count > 0 && ++time == geometry.out.time) {
        time = 0;
        row++;
      }
    }
    const int32_t second = starts[1] - starts[0];
    const int32_t third = starts[2] - starts[0];
    if (!inside) {
      for (int32_t i = 0; i < 3; i++) {
        sm_copy_patch(&geometry, rows[i], times[i], job->in, channels, channels, job->params->pad_value,
                      job->copies + i * depth);
      }
      const sm_runs runs = {{depth, depth, 2 * depth}, depth, 0, 1};
      SM_ROW(sm_pack_patches_s8)(job->copies, to, &runs);
    } else if (along->dilation == 1) {
      const sm_runs runs = {{second, second, third}, along->kernel * channels, row_step, down->kernel};
      SM_ROW(sm_pack_patches_s8)(job->in + starts[0], to, &runs);
    } else {
      const sm_runs runs = {{second, second, third}, channels, along->dilation * channels, along->kernel};
      for (int32_t i = 0; i < down->kernel; i++) {
        SM_ROW(sm_pack_patches_s8)(job->in + starts[0] + i * row_step, to + 2 * i * along->kernel * channels, &runs);
      }
    }
  }
}

/* For what a tile cannot finish itself: sums in several spans, scalings that do not fold, and a last part of a tile. */
static __attribute__((noinline)) void multiply_by_spans(const work *job, const filter_group *group, int32_t channel,
                                                        int32_t tile, int32_t count, int8_t *out) {
  const sm_conv_s8_params *params = job->params;
  const int32_t depth = job->depth;
  const int32_t tiles = sm_groups_of(count, 3);
  int32_t spans = 0;
  for (int32_t start = 0; start < depth; start += job->span, spans++) {
    const int32_t taps = sm_min(job->span, depth - start);
    const int32_t finish = start ? SM_FINISH_ADD : SM_FINISH_STORE;
    const int32_t *patches = job->patches + 2 * (tile * depth + start);
    const int32_t *filters = (const int32_t *)(group + 1);
    const sm_product_tiles part = {patches, filters + 2 * start, job->sums, 0, tiles, taps, 8 * (depth - taps), finish};
    SM_ROW(sm_product_tiles_s8)(&part, group->scalings);
  }
  sm_finish_group(params, job->sums, spans, channel, count, out);
}

void sm_tiled_conv(const sm_conv_s8_params *stored, const int8_t *in, int8_t *out, void *scratch) {
  sm_conv_s8_params copy;
  sm_copy_bytes(stored, &copy, sizeof copy); /* out of flash, which has wait states */
  const sm_conv_s8_params *const params = &copy;
  const sm_geometry *geometry = &params->geometry;
  const blocking blocks = choose_blocking(geometry);
  const int32_t depth = sm_patch_length(geometry);
  const int32_t outputs = geometry->out.channels;
  const int32_t positions = geometry->out.height * geometry->out.time;
  const int32_t group_bytes = 8 * depth + (int32_t)sizeof(filter_group);
  int32_t *const sums = scratch;
  int32_t *const patches = sums + 12 * SM_MOST_TILES;
  int8_t *const groups = (int8_t *)(patches + 2 * depth * blocks.tiles);
  const int32_t span = params->span ? params->span : SM_SAFE_TAPS;
  const work job = {params, in, depth, span, sums, patches, groups + blocks.slots * group_bytes};
  const bool pointwise = is_pointwise(geometry);
  const bool passing = blocks.slots == 1 && outputs > 4;
  const int32_t block_channels = passing ? outputs : 4 * blocks.slots;
  for (int32_t start = 0; start < outputs; start += block_channels) {
    const int32_t stop = sm_min(start + block_channels, outputs);
    for (int32_t first = 0; first < positions; first += 3 * blocks.tiles) {
      const int32_t count = sm_min(3 * blocks.tiles, positions - first);
      const int32_t whole = count / 3;
      (pointwise ? pack_pointwise : pack_patches)(&job, first, count);
      sm_product_tiles tiles = {patches, patches, out, outputs, whole, depth, 0, 0};
      int8_t *slot = groups;
      for (int32_t next = start; next < stop; next += 4, slot += passing ? 0 : group_bytes) {
        /* The last four channels overlap those before them, so that every group is whole. */
        const int32_t channel = sm_min(next, outputs - 4);
        filter_group *group = (filter_group *)(void *)slot;
        int8_t *to = out + first * outputs + channel;
        if (passing || first == 0) {
          pack_group(&job, channel, group);
        }
        if (group->finish == FINISH_DEAD) {
          write_dead_group(group, count, outputs, to);
          continue;
        }
        int32_t done = 0;
        if (group->finish != SM_FINISH_STORE) {
          tiles.filters = (const int32_t *)(group + 1);
          tiles.out = to;
          tiles.finish = group->finish;
          SM_ROW(sm_product_tiles_s8)(&tiles, group->scalings);
          done = whole;
        }
        if (3 * done < count) {
          multiply_by_spans(&job, group, channel, done, count - 3 * done, to + 3 * done * outputs);
        }
      }
    }
  }
  sm_narrow_to_range(&params->range, positions * outputs, out);
}
