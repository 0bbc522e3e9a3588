#include "support.h"

#define COPY_WORD(from, to) (SM_WORD(to) = SM_WORD(from))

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
  const int32_t start = time * along->stride - along->pad;
  const int32_t dilation = along->dilation;
  /* The taps from `first` up to `last` fall inside the input. */
  const int32_t first = sm_min(along->kernel, sm_groups_of(sm_max(-start, 0), dilation));
  const int32_t last = sm_min(along->kernel, sm_groups_of(sm_max(geometry->in.time - start, 0), dilation));
  const int32_t taps_a_copy = dilation == 1 && run_bytes == position_bytes ? last - first : 1;
  uint8_t *to = patch;
  for (int32_t i = 0; i < down->kernel; i++, to += along->kernel * run_bytes) {
    const int32_t y = row * down->stride - down->pad + i * down->dilation;
    const bool inside = y >= 0 && y < geometry->in.height;
    if (!inside || last - first < along->kernel) {
      sm_fill(to, along->kernel * run_bytes, fill);
    }
    for (int32_t tap = first; inside && tap < last; tap += taps_a_copy) {
      const int32_t position = y * geometry->in.time + start + tap * dilation;
      sm_copy_bytes((const uint8_t *)in + position * position_bytes, to + tap * run_bytes, taps_a_copy * run_bytes);
    }
  }
}
