/* Chooses a convolution's kernel by its shape, and holds the two that sum one filter at a time over many positions. */
#include "folding.h"

#define PATCH_BYTES 2048 /* the patches of a run of positions stay within this, unless four of them are larger */
#define LONGEST_RUN 128
#define MIXED_RUN 256
#define FEWEST_SLICED_CHANNELS 12 /* a slice is packed a tap at a time */
#define LONGEST_TILED_PATCH 896

typedef enum { BY_TILES, BY_SLICES, BY_POSITION, BY_FILTER, BY_ROWS } method;

static method choose_method(const sm_geometry *geometry) {
  const sm_slide *down = &geometry->height;
  const sm_slide *along = &geometry->time;
  const sm_shape *in = &geometry->in;
  const sm_shape *out = &geometry->out;
  if (out->height * out->time < 3) {
    return BY_POSITION;
  }
  const bool spans_height = down->kernel == in->height && down->dilation == 1 && down->pad == 0 && out->height == 1;
  const bool keeps_time = along->kernel == 1 && along->stride == 1 && along->pad == 0 && out->time == in->time;
  if (in->channels == 1 && out->channels < 8 && spans_height && keeps_time && in->height % 2 == 0 && in->time >= 4) {
    return BY_ROWS;
  }
  if (out->channels < 4) {
    return BY_FILTER;
  }
  const bool too_long = sm_patch_length(geometry) > LONGEST_TILED_PATCH;
  if (in->channels < FEWEST_SLICED_CHANNELS) {
    return too_long ? BY_FILTER : BY_TILES;
  }
  return too_long || sm_gains_from_slices(geometry) ? BY_SLICES : BY_TILES;
}

const int8_t *sm_patches_in_place(const sm_geometry *geometry, int32_t row, int32_t time, int32_t positions,
                                  int32_t patch_bytes, const int8_t *in) {
  const sm_slide *along = &geometry->time;
  const int32_t y = row * geometry->height.stride - geometry->height.pad;
  const int32_t channels = geometry->in.channels;
  const int32_t first = time * along->stride - along->pad;
  const int32_t last = first + (positions - 1) * along->stride;
  if (geometry->height.kernel > 1 || along->dilation > 1 || y < 0 || y >= geometry->in.height) {
    return 0;
  }
  if (first < 0 || last * channels + patch_bytes > geometry->in.time * channels) {
    return 0;
  }
  return in + (y * geometry->in.time + first) * channels;
}

static int32_t longest_run(const sm_geometry *geometry, int32_t words) {
  const int32_t quads = sm_min(PATCH_BYTES / 16 / words, sm_groups_of(sm_min(geometry->out.time, LONGEST_RUN), 4));
  return 4 * sm_max(quads, 1);
}

/* Scratch: a run's sums, one filter padded to whole words, and the run's patches. */
static void sum_by_filter(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch) {
  const sm_geometry *geometry = &params->geometry;
  const int32_t channels = geometry->in.channels;
  const int32_t outputs = geometry->out.channels;
  const int32_t depth = sm_patch_length(geometry);
  const int32_t words = sm_groups_of(depth, 4);
  const int32_t run = longest_run(geometry, words);
  const bool contiguous = geometry->height.kernel == 1 && geometry->time.dilation == 1;
  int32_t *sums = scratch;
  int8_t *filter = (int8_t *)(sums + run);
  int8_t *copies = filter + 4 * words;
  int32_t in_scratch = -1;
  SM_WORD(copies - 4) = 0;
  for (int32_t row = 0; row < geometry->out.height; row++) {
    for (int32_t time = 0, count; time < geometry->out.time; time += count, out += count * outputs) {
      /* Near an edge the run shrinks to four positions, so that few patches are copied. */
      int32_t quads = sm_groups_of(sm_min(run, geometry->out.time - time), 4);
      const int8_t *patches = sm_patches_in_place(geometry, row, time, 4 * quads, 4 * words, in);
      while (contiguous && !patches && quads > 1) {
        quads /= 2;
        patches = sm_patches_in_place(geometry, row, time, 4 * quads, 4 * words, in);
      }
      count = sm_min(4 * quads, geometry->out.time - time);
      const int32_t stride = patches ? geometry->time.stride * channels : 4 * words;
      for (int32_t i = 0; !patches && i < count; i++) {
        sm_copy_patch(geometry, row, time + i, in, channels, channels, params->pad_value, copies + i * stride);
      }
      for (int32_t channel = 0; channel < outputs; channel++) {
        const int8_t *weights = params->weights + depth * channel;
        /* A copy spares the flash's wait states if the filter is read more than once. */
        if (in_scratch != channel && (quads > 1 || depth % 4)) {
          sm_copy_bytes(weights, filter, depth);
          in_scratch = channel;
        }
        if (in_scratch == channel) {
          weights = filter;
        }
        SM_ROW(sm_dot_rows_s8)(patches ? patches : copies, weights, sums, quads, stride, words);
        sm_requantise_row(sums, count, &params->scalings[channel], &params->range, out + channel, outputs);
      }
    }
  }
}

/* One input channel, and a kernel that spans an even height but not time. Scratch: a run's sums, then one filter as
 * int16. */
static void sum_rows(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch) {
  const int32_t rows = params->geometry.in.height;
  const int32_t length = params->geometry.in.time;
  const int32_t outputs = params->geometry.out.channels;
  int32_t *sums = scratch;
  int16_t *weights = (int16_t *)(sums + MIXED_RUN);
  for (int32_t channel = 0; channel < outputs; channel++) {
    for (int32_t row = 0; row < rows; row++) {
      weights[row] = params->weights[rows * channel + row];
    }
    for (int32_t done = 0, count; done < length; done += count) {
      /* The last four overlap what is done, so that nothing past a row's end is read. */
      done = sm_min(done, length - 4);
      count = sm_min(MIXED_RUN, length - done) & ~3;
      SM_ROW(sm_weigh_rows_s8)(in + done, weights, sums, count / 4, length, rows / 2);
      int8_t *to = out + done * outputs + channel;
      sm_requantise_row(sums, count, &params->scalings[channel], &params->range, to, outputs);
    }
  }
}

int32_t sm_conv_s8_scratch(const sm_geometry *geometry) {
  const int32_t words = sm_groups_of(sm_patch_length(geometry), 4);
  switch (choose_method(geometry)) {
    case BY_TILES:
      return sm_tiled_conv_scratch(geometry);
    case BY_SLICES:
      return sm_sliced_conv_scratch(geometry);
    case BY_POSITION:
      return sm_dense_conv_scratch(geometry);
    case BY_ROWS:
      return 4 * MIXED_RUN + 2 * geometry->in.height;
    default:
      return 4 * words + longest_run(geometry, words) * (4 + 4 * words);
  }
}

void sm_conv_s8(const sm_conv_s8_params *params, const int8_t *in, int8_t *out, void *scratch) {
  switch (choose_method(&params->geometry)) {
    case BY_TILES:
      sm_tiled_conv(params, in, out, scratch);
      break;
    case BY_SLICES:
      sm_sliced_conv(params, in, out, scratch);
      break;
    case BY_POSITION:
      sm_dense_conv(params, in, out, scratch);
      break;
    case BY_ROWS:
      sum_rows(params, in, out, scratch);
      break;
    default:
      sum_by_filter(params, in, out, scratch);
  }
}
