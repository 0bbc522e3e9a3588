/* Pools leave padding out, as TFLite does. */
#include "folding.h"

/* The part of a window that lies inside the input. Steps are in bytes. */
typedef struct {
  const int8_t *start;
  int32_t rows, row_step, row_bytes, channels;
} window;

SM_INLINE window window_at(const sm_geometry *geometry, int32_t row, int32_t time, const int8_t *in) {
  const int32_t y = row * geometry->height.stride - geometry->height.pad;
  const int32_t top = sm_max(y, 0);
  const int32_t x = time * geometry->time.stride - geometry->time.pad;
  const int32_t left = sm_max(x, 0);
  const int32_t channels = geometry->in.channels;
  const int32_t row_step = geometry->in.time * channels;
  const int32_t rows = sm_min(y + geometry->height.kernel, geometry->in.height) - top;
  const int32_t columns = sm_min(x + geometry->time.kernel, geometry->in.time) - left;
  return (window){in + top * row_step + left * channels, rows, row_step, columns * channels, channels};
}

/* Four channels at a time; the last four overlap those before them. */
static __attribute__((noinline)) void largest_words(const window *shared, int8_t *out) {
  const window at = *shared;
  const int32_t last = at.channels - 4;
  for (int32_t channel = 0;; channel = sm_min(channel + 4, last)) {
    const int8_t *line = at.start + channel;
    uint32_t most = SM_WORD(line);
    for (int32_t rows = at.rows, place = at.channels;; place = 0, line += at.row_step) {
      for (; place < at.row_bytes; place += at.channels) {
        most = sm_choose_bytes(true, most, SM_WORD(line + place));
      }
      if (--rows == 0) {
        break;
      }
    }
    SM_WORD(out + channel) = most;
    if (channel == last) {
      return;
    }
  }
}

static __attribute__((noinline)) void largest_bytes(const window *at, int8_t *out) {
  for (int32_t channel = 0; channel < at->channels; channel++) {
    int32_t most = -128;
    for (int32_t row = 0; row < at->rows; row++) {
      const int8_t *line = at->start + row * at->row_step;
      for (int32_t place = channel; place < at->row_bytes; place += at->channels) {
        most = sm_max(most, line[place]);
      }
    }
    out[channel] = (int8_t)most;
  }
}

/* The commonest pool: one row, whole words of channels, and no padding. */
static __attribute__((noinline)) void max_pool_row(const sm_geometry *geometry, const int8_t *in, int8_t *out) {
  const int32_t channels = geometry->in.channels;
  const int32_t span = geometry->time.kernel * channels;
  const int32_t gap = (geometry->time.stride - 1) * channels;
  for (int32_t left = geometry->out.time;; in += gap) {
    const int8_t *const end = in + channels;
    do {
      uint32_t most = sm_choose_bytes(true, SM_WORD(in), SM_WORD(in + channels));
      for (int32_t tap = 2 * channels; tap < span; tap += channels) {
        most = sm_choose_bytes(true, most, SM_WORD(in + tap));
      }
      SM_WORD(out) = most;
      in += 4;
      out += 4;
    } while (in != end);
    if (--left == 0) {
      return;
    }
  }
}

void sm_max_pool_s8(const sm_geometry *shared, const sm_range *range, const int8_t *in, int8_t *out) {
  const sm_geometry geometry = *shared;
  const sm_slide *along = &geometry.time;
  const int32_t channels = geometry.in.channels;
  const bool unpadded = !along->pad && (geometry.out.time - 1) * along->stride + along->kernel <= geometry.in.time;
  if (geometry.in.height * geometry.out.height == 1 && channels % 4 == 0 && along->kernel > 1 && unpadded) {
    max_pool_row(&geometry, in, out);
  } else {
    int8_t *to = out;
    for (int32_t row = 0; row < geometry.out.height; row++) {
      for (int32_t time = 0; time < geometry.out.time; time++, to += channels) {
        const window at = window_at(&geometry, row, time, in);
        (channels < 4 ? largest_bytes : largest_words)(&at, to);
      }
    }
  }
  sm_narrow_to_range(range, sm_values_in(&geometry.out), out);
}

/* Halves round away from zero. */
SM_INLINE int8_t mean(int32_t sum, int32_t count) {
  return (int8_t)((sum + (sum > 0 ? count : -count) / 2) / count);
}

static __attribute__((noinline)) void average(const window *shared, int8_t *out) {
  window at = *shared;
  const int32_t count = at.rows * (at.row_bytes / at.channels);
  if (at.row_bytes == at.row_step) {
    at.row_bytes *= at.rows;
    at.rows = 1;
  }
  int32_t channel = 0;
  for (; channel + 4 <= at.channels; channel += 4) {
    int32_t a = 0;
    int32_t b = 0;
    int32_t c = 0;
    int32_t d = 0;
    for (int32_t row = 0; row < at.rows; row++) {
      const int8_t *line = at.start + row * at.row_step + channel;
      int32_t place = 0;
      do {
        const uint32_t word = SM_WORD(line + place);
        a += (int8_t)word;
        b += (int8_t)(word >> 8);
        c += (int8_t)(word >> 16);
        d += (int32_t)word >> 24;
      } while ((place += at.channels) < at.row_bytes);
    }
    out[channel] = mean(a, count);
    out[channel + 1] = mean(b, count);
    out[channel + 2] = mean(c, count);
    out[channel + 3] = mean(d, count);
  }
  for (; channel < at.channels; channel++) {
    int32_t sum = 0;
    for (int32_t row = 0; row < at.rows; row++) {
      const int8_t *line = at.start + row * at.row_step;
      for (int32_t place = channel; place < at.row_bytes; place += at.channels) {
        sum += line[place];
      }
    }
    out[channel] = mean(sum, count);
  }
}

void sm_average_pool_s8(const sm_geometry *shared, const sm_range *range, const int8_t *in, int8_t *out) {
  const sm_geometry geometry = *shared;
  int8_t *to = out;
  for (int32_t row = 0; row < geometry.out.height; row++) {
    for (int32_t time = 0; time < geometry.out.time; time++, to += geometry.in.channels) {
      const window at = window_at(&geometry, row, time, in);
      average(&at, to);
    }
  }
  sm_narrow_to_range(range, sm_values_in(&geometry.out), out);
}

void sm_pool_f32(const sm_geometry *shared, bool average, const float *in, float *out) {
  /* With a channel for each byte, a window is as in int8. */
  sm_geometry geometry = *shared;
  geometry.in.channels *= sizeof(float);
  for (int32_t row = 0; row < geometry.out.height; row++) {
    for (int32_t time = 0; time < geometry.out.time; time++) {
      const window at = window_at(&geometry, row, time, (const int8_t *)in);
      const float share = 1.0f / (float)(at.rows * (at.row_bytes / at.channels));
      for (int32_t channel = 0; channel < at.channels; channel += sizeof(float)) {
        float result = average ? 0.0f : -__builtin_inff();
        for (int32_t line = 0; line < at.rows * at.row_step; line += at.row_step) {
          for (int32_t place = channel; place < at.row_bytes; place += at.channels) {
            const float value = *(const float *)(const void *)(at.start + line + place);
            result = average ? result + value : value > result ? value : result;
          }
        }
        *out++ = average ? share * result : result;
      }
    }
  }
}
