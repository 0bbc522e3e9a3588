#include "support.h"

#define COPY_WORD(from, to) (SM_WORD(to) = SM_WORD(from))

typedef struct __attribute__((packed, may_alias)) {
  uint16_t bits;
} any_half;

#define COPY_HALF(from, to) (((any_half *)(to))->bits = ((const any_half *)(from))->bits)

void sm_fill_halves(int16_t *out, int32_t count, int32_t value) {
  const uint32_t pair = (uint16_t)value * 0x00010001u;
#define FILL_PAIR(i) SM_WORD(out + 2 * (i)) = pair
#define FILLED_PAIRS(n) out += 2 * (n)
  SM_UNROLLED(count >> 1, FILL_PAIR, FILLED_PAIRS);
  if (count & 1) {
    *out = (int16_t)value;
  }
}

void sm_copy_bytes(const void *in, void *out, int32_t bytes) {
  const uint8_t *from = in;
  uint8_t *to = out;
  for (; bytes >= 16; bytes -= 16, from += 16, to += 16) {
    const uint32_t a = SM_WORD(from);
    const uint32_t b = SM_WORD(from + 4);
    const uint32_t c = SM_WORD(from + 8);
    const uint32_t d = SM_WORD(from + 12);
    SM_WORD(to) = a;
    SM_WORD(to + 4) = b;
    SM_WORD(to + 8) = c;
    SM_WORD(to + 12) = d;
  }
  for (; bytes >= 4; bytes -= 4, from += 4, to += 4) {
    COPY_WORD(from, to);
  }
  for (; bytes > 0; bytes--) {
    *to++ = *from++;
  }
}

void sm_fill(void *out, int32_t bytes, int32_t value) {
  uint8_t *to = out;
  const uint32_t word = (uint8_t)value * 0x01010101u;
  for (; bytes >= 16; bytes -= 16, to += 16) {
    SM_WORD(to) = word;
    SM_WORD(to + 4) = word;
    SM_WORD(to + 8) = word;
    SM_WORD(to + 12) = word;
  }
  for (; bytes >= 4; bytes -= 4, to += 4) {
    SM_WORD(to) = word;
  }
  for (; bytes > 0; bytes--) {
    *to++ = (uint8_t)value;
  }
}

void sm_copy(const sm_walk *walk, int32_t run_bytes, const void *in, void *out) {
  const int32_t from_step = walk->first[3];
  const int32_t to_step = walk->second[3];
  for (int32_t line = 0; line < sm_lines(walk); line++) {
    const uint8_t *from = (const uint8_t *)in + sm_line_start(walk, walk->first, line);
    uint8_t *to = (uint8_t *)out + sm_line_start(walk, walk->second, line);
    if (run_bytes == 1) {
      for (int32_t left = walk->counts[3]; left > 0; left--, from += from_step, to += to_step) {
        *to = *from;
      }
    } else if (run_bytes == 2) {
      for (int32_t left = walk->counts[3]; left > 0; left--, from += from_step, to += to_step) {
        COPY_HALF(from, to);
      }
    } else if (run_bytes == 4) {
      for (int32_t left = walk->counts[3]; left > 0; left--, from += from_step, to += to_step) {
        COPY_WORD(from, to);
      }
    } else if (run_bytes == 8) {
      for (int32_t left = walk->counts[3]; left > 0; left--, from += from_step, to += to_step) {
        COPY_WORD(from, to);
        COPY_WORD(from + 4, to + 4);
      }
    } else {
      for (int32_t left = walk->counts[3]; left > 0; left--, from += from_step, to += to_step) {
        sm_copy_bytes(from, to, run_bytes);
      }
    }
  }
}

static __attribute__((noinline)) void copy_runs(const uint8_t *from, int32_t from_step, uint8_t *to, int32_t to_step,
                                                int32_t count, int32_t run_bytes) {
  if (run_bytes >= 4 && run_bytes <= 8) {
    /* Two words, which may overlap, cover a short run. */
    for (const int32_t last = run_bytes - 4; count > 0; count--, from += from_step, to += to_step) {
      COPY_WORD(from, to);
      COPY_WORD(from + last, to + last);
    }
  }
  for (; count > 0; count--, from += from_step, to += to_step) {
    sm_copy_bytes(from, to, run_bytes);
  }
}

void sm_gather(const sm_gather_params *params, const void *in, void *out) {
  const int32_t run = params->run_bytes;
  const int32_t count = params->out_count;
  const uint16_t *index = params->index;
  const uint8_t *from = in;
  uint8_t *to = out;
  for (int32_t outer = 0; outer < params->outer; outer++, from += params->in_count * run, to += count * run) {
    if (run == 1) {
      for (int32_t i = 0; i < count; i++) {
        to[i] = from[index[i]];
      }
    } else if (run == 2) {
      for (int32_t i = 0; i < count; i++) {
        COPY_HALF(from + 2 * index[i], to + 2 * i);
      }
    } else if (run == 4) {
      for (int32_t i = 0; i < count; i++) {
        COPY_WORD(from + 4 * index[i], to + 4 * i);
      }
    } else {
      for (int32_t i = 0; i < count; i++) {
        sm_copy_bytes(from + index[i] * run, to + i * run, run);
      }
    }
  }
}

void sm_pick(const sm_gather_params *params, const void *in, const int32_t *positions, void *out) {
  const int32_t run = params->run_bytes;
  const int32_t count = params->out_count;
  const uint8_t *from = in;
  uint8_t *to = out;
  for (int32_t outer = 0; outer < params->outer; outer++, from += params->in_count * run, to += count * run) {
    /* Away from a stream's edges the positions are neighbours, which one copy moves. */
    for (int32_t start = 0, stop = 1; start < count; start = stop++) {
      while (stop < count && positions[stop] == positions[stop - 1] + 1) {
        stop++;
      }
      sm_copy_bytes(from + positions[start] * run, to + start * run, (stop - start) * run);
    }
  }
}

void sm_copy_patch(const sm_geometry *geometry, int32_t row, int32_t time, const void *in, int32_t position_bytes,
                   int32_t run_bytes, int32_t fill, void *patch) {
  const sm_slide *down = &geometry->height;
  const sm_slide *along = &geometry->time;
  const int32_t top = row * down->stride - down->pad;
  const int32_t left = time * along->stride - along->pad;
  const sm_span rows = sm_steps_inside(top, down->dilation, down->kernel, geometry->in.height);
  const sm_span taps = sm_steps_inside(left, along->dilation, along->kernel, geometry->in.time);
  const int32_t row_count = rows.stop - rows.start;
  const int32_t tap_count = taps.stop - taps.start;
  const int32_t row_bytes = along->kernel * run_bytes;
  if (row_count < down->kernel || tap_count < along->kernel) {
    sm_fill(patch, down->kernel * row_bytes, fill);
  }
  if (!row_count || !tap_count) {
    return;
  }
  const int32_t first = (top + rows.start * down->dilation) * geometry->in.time + left + taps.start * along->dilation;
  const uint8_t *const from = (const uint8_t *)in + first * position_bytes;
  uint8_t *const to = (uint8_t *)patch + rows.start * row_bytes + taps.start * run_bytes;
  const int32_t row_step = down->dilation * geometry->in.time * position_bytes;
  const int32_t tap_step = along->dilation * position_bytes;
  if (tap_step == run_bytes) {
    copy_runs(from, row_step, to, row_bytes, row_count, tap_count * run_bytes);
    return;
  }
  for (int32_t i = 0; i < row_count; i++) {
    copy_runs(from + i * row_step, tap_step, to + i * row_bytes, run_bytes, tap_count, run_bytes);
  }
}
