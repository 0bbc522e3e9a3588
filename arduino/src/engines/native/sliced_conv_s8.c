/* A convolution whose filters are too long for many of them to be packed at once. A block of positions and channels
 * keeps its sums in scratch, while slices of the patches and filters pass through. */
#include "folding.h"

#define SLICE SM_SAFE_TAPS
#define GROUP_SUMS (12 * SM_MOST_TILES)

typedef struct {
  int32_t tiles, groups;
} block;

/* Where a patch starts in the input, which may be in the padding. */
typedef struct {
  int32_t y, x, offset;
} corner;

static block choose_block(const sm_geometry *geometry) {
  const int32_t budget = sm_scratch_budget(geometry);
  const int32_t tiles =
      sm_min(sm_min(sm_groups_of(geometry->out.height * geometry->out.time, 3), SM_MOST_TILES), budget / (16 * SLICE));
  const int32_t all_groups = sm_groups_of(geometry->out.channels, 4);
  const int32_t passes = sm_groups_of(all_groups, (budget - 8 * SLICE * tiles) / (4 * GROUP_SUMS));
  return (block){tiles, sm_groups_of(all_groups, passes)};
}

/* Scratch: the sums, a slice of each tile and of one group, the corners, and a slice of three patches as bytes. */
int32_t sm_sliced_conv_scratch(const sm_geometry *geometry) {
  const block most = choose_block(geometry);
  return 4 * GROUP_SUMS * most.groups + (8 * SLICE + 3 * (int32_t)sizeof(corner)) * most.tiles + 11 * SLICE;
}

/* A last tile with fewer than three positions repeats one. */
static void find_corners(const sm_geometry *geometry, int32_t first, int32_t count, corner *corners) {
  for (int32_t i = 0; i < count || i % 3; i++) {
    const int32_t position = first + sm_min(i, count - 1);
    const int32_t y = position / geometry->out.time * geometry->height.stride - geometry->height.pad;
    const int32_t x = position % geometry->out.time * geometry->time.stride - geometry->time.pad;
    corners[i] = (corner){y, x, (y * geometry->in.time + x) * geometry->in.channels};
  }
}

/* Some channels, from `channel` on, of the tap that lies `dy` and `dx` from each corner. */
typedef struct {
  int32_t dy, dx, channel, length;
} piece;

static __attribute__((noinline)) void pack_piece(const sm_conv_s8_params *params, const int8_t *in, const piece *part,
                                                 const corner *at, int32_t tiles, int32_t *to, int8_t *copies) {
  const sm_shape shape = params->geometry.in;
  const int32_t dy = part->dy;
  const int32_t dx = part->dx;
  const int32_t length = part->length;
  const int32_t offset = (dy * shape.time + dx) * shape.channels + part->channel;
  sm_runs runs = {{0, 0, 0}, length, 0, 1};
#define INSIDE(i) ((uint32_t)(at[i].y + dy) < (uint32_t)shape.height && (uint32_t)(at[i].x + dx) < (uint32_t)shape.time)
  for (; tiles > 0; tiles--, at += 3, to += 2 * SLICE) {
    const int8_t *from = copies;
    if (INSIDE(0) && INSIDE(1) && INSIDE(2)) {
      from = in + (at->offset + offset);
      runs.offsets[0] = runs.offsets[1] = at[1].offset - at->offset;
      runs.offsets[2] = at[2].offset - at->offset;
    } else {
      for (int32_t i = 0; i < 3; i++) {
        INSIDE(i) ? sm_copy_bytes(in + (at[i].offset + offset), copies + i * SLICE, length)
                  : sm_fill(copies + i * SLICE, length, params->pad_value);
      }
      runs.offsets[0] = runs.offsets[1] = SLICE;
      runs.offsets[2] = 2 * SLICE;
    }
    SM_ROW(sm_pack_patches_s8)(from, to, &runs);
  }
}

static void pack_slice(const sm_conv_s8_params *params, const int8_t *in, int32_t start, int32_t taps,
                       const corner *corners, int32_t tiles, int32_t *patches, int8_t *copies) {
  const sm_slide *down = &params->geometry.height;
  const sm_slide *along = &params->geometry.time;
  const int32_t channels = params->geometry.in.channels;
  for (int32_t done = 0; done < taps;) {
    const int32_t tap = (start + done) / channels;
    const int32_t channel = (start + done) % channels;
    const piece part = {tap / along->kernel * down->dilation, tap % along->kernel * along->dilation, channel,
                        sm_min(taps - done, channels - channel)};
    pack_piece(params, in, &part, corners, tiles, patches + 2 * done, copies);
    done += part.length;
  }
}

void sm_sliced_conv(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch) {
  const sm_geometry *geometry = &params->geometry;
  const block most = choose_block(geometry);
  const int32_t depth = sm_patch_length(geometry);
  const int32_t outputs = geometry->out.channels;
  const int32_t positions = geometry->out.height * geometry->out.time;
  int32_t *const sums = scratch;
  int32_t *const patches = sums + GROUP_SUMS * most.groups;
  int32_t *const filters = patches + 2 * SLICE * most.tiles;
  corner *const corners = (corner *)(filters + 2 * SLICE);
  for (int32_t first = 0; first < positions; first += 3 * most.tiles) {
    const int32_t count = sm_min(3 * most.tiles, positions - first);
    const int32_t tiles = sm_groups_of(count, 3);
    find_corners(geometry, first, count, corners);
    for (int32_t next = 0; next < outputs; next += 4 * most.groups) {
      const int32_t groups = sm_min(most.groups, sm_groups_of(outputs - next, 4));
      for (int32_t start = 0; start < depth; start += SLICE) {
        const int32_t taps = sm_min(SLICE, depth - start);
        const int32_t finish = start ? SM_FINISH_ADD : SM_FINISH_STORE;
        const sm_runs rows = {{depth, 2 * depth, 3 * depth}, taps, 0, 1};
        sm_product_tiles slice = {patches, filters, sums, 0, tiles, taps, 8 * (SLICE - taps), finish};
        pack_slice(params, in, start, taps, corners, tiles, patches, (int8_t *)(corners + 3 * most.tiles));
        for (int32_t group = 0; group < groups; group++) {
          /* The last four channels overlap those before them, so that every group is whole. */
          const int32_t channel = sm_min(next + 4 * group, outputs - 4);
          SM_ROW(sm_pack_runs_s8)(params->weights + channel * depth + start, filters, &rows);
          slice.out = sums + GROUP_SUMS * group;
          SM_ROW(sm_product_tiles_s8)(&slice, (const sm_folded *)(const void *)filters); /* sums need no scalings */
        }
      }
      for (int32_t group = 0; group < groups; group++) {
        const int32_t channel = sm_min(next + 4 * group, outputs - 4);
        sm_finish_group(params, sums + GROUP_SUMS * group, sm_groups_of(depth, SLICE), channel, count,
                        out + first * outputs + channel);
      }
    }
  }
  sm_narrow_to_range(&params->range, positions * outputs, out);
}
