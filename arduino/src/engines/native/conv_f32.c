/* Float convolutions. Scratch always starts with one output channel's terms: its bias, then its weights. */
#include "support.h"

static int32_t patch_length(const sm_conv_f32_params *params) {
  const sm_geometry *geometry = &params->geometry;
  return geometry->height.kernel * geometry->time.kernel * geometry->in.channels / params->groups;
}

static void read_terms(const sm_conv_f32_params *params, int32_t channel, int32_t length, float *terms) {
  terms[0] = params->biases.values ? sm_float_at(params->biases, channel) : 0.0f;
  if (length == 0) {
    return;
  }
  if (params->interleaved) {
    sm_read_floats(params->weights, channel, params->geometry.out.channels, length, terms + 1);
  } else {
    sm_read_floats(params->weights, channel * length, 1, length, terms + 1);
  }
}

static __attribute__((noinline)) void scatter(const float *sums, int32_t count, float *out, int32_t stride) {
#define BODY(i)     \
  do {              \
    *out = sums[i]; \
    out += stride;  \
  } while (0)
#define ADVANCE(n) sums += n
  SM_UNROLLED(count, BODY, ADVANCE);
#undef BODY
#undef ADVANCE
}

static void activate_output(const sm_conv_f32_params *params, float *out) {
  const sm_shape *shape = &params->geometry.out;
  sm_activate_f32(params->activation, 0.0f, shape->height * shape->time * shape->channels, out, out);
}

/* For each of a group's weights, a row of the values that it meets at `count` positions from (row, time). */
static void gather_rows(const sm_conv_f32_params *params, const void *in, int32_t group, int32_t row, int32_t time,
                        int32_t count, float *rows) {
  const sm_geometry *geometry = &params->geometry;
  const sm_slide *down = &geometry->height;
  const sm_slide *along = &geometry->time;
  const int32_t channels = geometry->in.channels;
  const int32_t depth = channels / params->groups;
  const sm_floats samples = {in, params->half_input};
  for (int32_t i = 0; i < down->kernel; i++) {
    const int32_t y = row * down->stride - down->pad + i * down->dilation;
    const int32_t length = y >= 0 && y < geometry->in.height ? geometry->in.time : 0;
    for (int32_t tap = 0; tap < along->kernel; tap++) {
      const int32_t x = time * along->stride - along->pad + tap * along->dilation;
      const sm_span inside = sm_steps_inside(x, along->stride, count, length);
      const int32_t first = (y * length + x + inside.start * along->stride) * channels + group * depth;
      for (int32_t channel = 0; channel < depth; channel++, rows += count) {
        sm_read_padded(samples, first + channel, along->stride * channels, inside, count, rows);
      }
    }
  }
}

/* Scratch: the terms, `tile` sums, then a row of `tile` values for each weight. The tile is a multiple of eight. */
void sm_conv_f32(const sm_conv_f32_params *params, const void *in, float *out, void *scratch) {
  const sm_shape *shape = &params->geometry.out;
  const int32_t length = patch_length(params);
  const int32_t each = shape->channels / params->groups;
  float *terms = scratch;
  float *sums = terms + 1 + length;
  float *rows = sums + params->tile;
  for (int32_t row = 0; row < shape->height; row++) {
    for (int32_t time = 0; time < shape->time; time += params->tile) {
      const int32_t count = sm_min(params->tile, shape->time - time);
      const int32_t blocks = sm_groups_of(count, 8);
      for (int32_t channel = 0; channel < shape->channels; channel++) {
        if (channel % each == 0) {
          gather_rows(params, in, channel / each, row, time, 8 * blocks, rows);
        }
        read_terms(params, channel, length, terms);
        SM_ROW(sm_weigh_rows_f32)(rows, terms, sums, blocks, 8 * blocks, length);
        scatter(sums, count, out + (row * shape->time + time) * shape->channels + channel, shape->channels);
      }
    }
  }
  activate_output(params, out);
}

/* Scratch: the terms, then `tile` sums. The rows are read in place, so the last block steps back to end with them. */
void sm_mix_rows_f32(const sm_conv_f32_params *params, const void *in, float *out, void *scratch) {
  const int32_t rows = params->geometry.in.height;
  const int32_t length = params->geometry.in.time;
  const int32_t outputs = params->geometry.out.channels;
  const int32_t tile = outputs == 1 ? length : params->tile; /* a single channel needs no scattering */
  float *terms = scratch;
  for (int32_t channel = 0; channel < outputs; channel++) {
    read_terms(params, channel, rows, terms);
    for (int32_t time = 0, blocks; time < length; time += 8 * blocks) {
      time = sm_min(time, length - 8);
      blocks = sm_min(tile, length - time) / 8;
      float *sums = outputs == 1 ? out + time : terms + 1 + rows;
      if (params->half_input) {
        SM_ROW(sm_weigh_rows_f16)((const uint16_t *)in + time, terms, sums, blocks, length, rows);
      } else {
        SM_ROW(sm_weigh_rows_f32)((const float *)in + time, terms, sums, blocks, length, rows);
      }
      if (outputs > 1) {
        scatter(sums, 8 * blocks, out + time * outputs + channel, outputs);
      }
    }
  }
  activate_output(params, out);
}

static __attribute__((noinline)) float dot(float sum, const float *patch, const float *terms, int32_t length) {
#define BODY(i) sum += sm_product(patch[i], terms[i])
#define ADVANCE(n) \
  do {             \
    patch += n;    \
    terms += n;    \
  } while (0)
  SM_UNROLLED(length, BODY, ADVANCE);
  return sum;
}

/* Scratch: the terms, then one patch. */
void sm_dense_f32(const sm_conv_f32_params *params, const void *in, float *out, void *scratch) {
  const sm_geometry *geometry = &params->geometry;
  const int32_t length = patch_length(params);
  const int32_t outputs = geometry->out.channels;
  const int32_t each = outputs / params->groups;
  const int32_t position_bytes = geometry->in.channels * (params->half_input ? 2 : 4);
  const int32_t run_bytes = position_bytes / params->groups;
  float *terms = scratch;
  float *patch = terms + 1 + length;
  const sm_floats staged = {terms, params->half_input};
  for (int32_t position = 0; position < geometry->out.height * geometry->out.time; position++) {
    for (int32_t channel = 0; channel < outputs; channel++) {
      if (channel % each == 0) {
        sm_copy_patch(geometry, position / geometry->out.time, position % geometry->out.time,
                      (const uint8_t *)in + channel / each * run_bytes, position_bytes, run_bytes, 0,
                      params->half_input ? terms : patch);
        if (params->half_input) {
          sm_read_floats(staged, 0, 1, length, patch);
        }
      }
      /* Each weight is used once, so float32 ones are not copied. */
      const bool in_place = !params->weights.half && !params->interleaved;
      read_terms(params, channel, in_place ? 0 : length, terms);
      const float *weights = in_place ? (const float *)params->weights.values + channel * length : terms + 1;
      out[position * outputs + channel] = dot(terms[0], patch, weights, length);
    }
  }
  activate_output(params, out);
}
