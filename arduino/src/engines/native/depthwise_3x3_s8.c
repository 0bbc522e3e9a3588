/* A 3x3 depthwise convolution before a ReLU, whose filters the exporter has arranged. As in depthwise_s8.c, four
 * channels at a time are split into planes. Here the planes have a fixed pitch, so a tile is straight code. */
#include "folding.h"

#define MOST_PLANE_ROWS 29

typedef struct {
  int32_t row, time;     /* of its first output */
  int32_t rows, columns; /* of outputs */
} block;

static void run_block(const sm_depthwise_3x3_s8_params *params, const block *at, const int8_t *in, int8_t *out,
                      int16_t *planes) {
  const sm_geometry *geometry = &params->geometry;
  const int32_t stride = geometry->time.stride;
  const int32_t channels = geometry->in.channels;
  const int32_t top = at->row * stride - geometry->height.pad;
  const int32_t left = at->time * stride - geometry->time.pad;
  const int32_t rows = (at->rows - 1) * stride + 3;
  const int32_t columns = (at->columns - 1) * stride + 3;
  const sm_span ys = sm_steps_inside(top, 1, rows, geometry->in.height);
  const sm_span xs = sm_steps_inside(left, 1, columns, geometry->in.time);
  const int32_t lead = xs.start & 1;
  const int32_t paired = xs.stop - xs.start - lead;
  const sm_planes split = {.lead = lead,
                           .pairs = paired / 2,
                           .tail = paired % 2,
                           .row_step = geometry->in.time * channels,
                           .plane_row_step = 2 * SM_3X3_PITCH,
                           .padding = sm_in_each_byte(params->pad_value),
                           .rows = ys.stop - ys.start,
                           .column_step = channels,
                           .plane_bytes = 2 * SM_3X3_PITCH * rows};
  if (split.rows < rows || xs.stop - xs.start < columns) {
    sm_fill_halves(planes, 4 * SM_3X3_PITCH * rows, params->pad_value);
  }
  in += ((top + ys.start) * geometry->in.time + left + xs.start) * channels;
  out += (at->row * geometry->out.time + at->time) * channels;
  int16_t *const inside = planes + ys.start * SM_3X3_PITCH + xs.start - lead;
  sm_3x3_tiles tiles = {planes, out, 0, channels, geometry->out.time * channels, at->rows, split.plane_bytes};
  for (int32_t next = 0; next < channels; next += 4) {
    /* The last four channels overlap those before them, so that words can be read. */
    const int32_t channel = sm_min(next, channels - 4);
    SM_ROW(sm_split_planes_s8)(in + channel, inside, &split);
    for (int32_t done = 0; done < at->columns; done += 6) {
      tiles.samples = planes + done * stride;
      tiles.out = out + done * channels + channel;
      tiles.count = sm_min(6, at->columns - done);
      (stride == 1 ? SM_ROW(sm_3x3_tiles_s8) : SM_ROW(sm_strided_3x3_tiles_s8))(&tiles, params->filters + channel);
    }
  }
}

/* Scratch: four planes, each of the rows that a block reads. */
void sm_depthwise_3x3_s8(const sm_depthwise_3x3_s8_params *params, const int8_t *in, int8_t *out, void *scratch) {
  const sm_shape *shape = &params->geometry.out;
  const int32_t stride = params->geometry.time.stride;
  const int32_t most_rows = (MOST_PLANE_ROWS - 3) / stride + 1;
  const int32_t most_columns = (SM_3X3_PITCH - 2) / stride;
  for (int32_t row = 0; row < shape->height; row += most_rows) {
    for (int32_t time = 0; time < shape->time; time += most_columns) {
      const block at = {row, time, sm_min(most_rows, shape->height - row), sm_min(most_columns, shape->time - time)};
      run_block(params, &at, in, out, scratch);
    }
  }
  sm_narrow_to_range(&params->range, sm_values_in(shape), out);
}
