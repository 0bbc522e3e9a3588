/* Convolutions without groups on int16 values. Weights come straight from flash, and are widened as they are used. */
#include "halves.h"

#define MIXED_RUN 240

typedef struct {
  const int16_t *first, *second, *third, *fourth;
} four_runs;

/* Interleaves `words` pairs of neighbouring values of each run, from `offset` on. */
static __attribute__((noinline)) void interleave_words(const four_runs *runs, int32_t offset, int32_t words,
                                                       int16_t *to) {
  const four_runs from = *runs;
  const int32_t end = offset + 2 * words;
  do {
    uint32_t a = SM_WORD(from.first + offset);
    uint32_t b = SM_WORD(from.second + offset);
    uint32_t c = SM_WORD(from.third + offset);
    uint32_t d = SM_WORD(from.fourth + offset);
    SM_TOGETHER(a, b, c, d);
    SM_WORD(to) = a;
    SM_WORD(to + 2) = b;
    SM_WORD(to + 4) = c;
    SM_WORD(to + 6) = d;
    to += 8;
  } while ((offset += 2) != end);
}

/* The same for `count` single values, `step` apart, which become the patches' taps from `tap` on. */
static __attribute__((noinline)) void interleave_values(const four_runs *runs, int32_t offset, int32_t step,
                                                        int32_t count, int32_t tap, int16_t *patches) {
  const four_runs from = *runs;
  const int32_t end = offset + count * step;
  int16_t *to = patches + (tap >> 1) * 8 + (tap & 1);
  int32_t advance = tap & 1 ? 7 : 1;
  do {
    int32_t a = from.first[offset];
    int32_t b = from.second[offset];
    int32_t c = from.third[offset];
    int32_t d = from.fourth[offset];
    SM_TOGETHER(a, b, c, d);
    to[0] = (int16_t)a;
    to[2] = (int16_t)b;
    to[4] = (int16_t)c;
    to[6] = (int16_t)d;
    to += advance;
    advance = 8 - advance;
  } while ((offset += step) != end);
}

/* How a patch that meets no padding lies in the input: rows of runs of values. Steps are in values. */
typedef struct {
  int32_t rows, row_step, runs, run_step, length, step;
} patch_layout;

static patch_layout lay_out_patch(const sm_geometry *geometry) {
  const sm_slide *along = &geometry->time;
  const int32_t channels = geometry->in.channels;
  const int32_t rows = geometry->height.kernel;
  const int32_t row_step = geometry->height.dilation * geometry->in.time * channels;
  if (along->kernel * channels == 1) {
    return (patch_layout){1, 0, 1, 0, rows, row_step};
  }
  if (along->dilation == 1) {
    return (patch_layout){rows, row_step, 1, 0, along->kernel * channels, 1};
  }
  if (channels == 1) {
    return (patch_layout){rows, row_step, 1, 0, along->kernel, along->dilation};
  }
  return (patch_layout){rows, row_step, along->kernel, along->dilation * channels, channels, 1};
}

static __attribute__((noinline)) void interleave_in_place(const patch_layout *layout, const four_runs *runs,
                                                          int32_t offset, int16_t *patches) {
  for (int32_t row = 0, tap = 0; row < layout->rows; row++, offset += layout->row_step) {
    for (int32_t run = 0; run < layout->runs; run++, tap += layout->length) {
      const int32_t start = offset + run * layout->run_step;
      if (layout->step == 1 && layout->length % 2 == 0) {
        interleave_words(runs, start, layout->length >> 1, patches + 4 * tap);
      } else {
        interleave_values(runs, start, layout->step, layout->length, tap, patches);
      }
    }
  }
}

static void copy_patch(const sm_geometry *geometry, int32_t position, const int16_t *in, int16_t *patch) {
  const int32_t bytes = 2 * geometry->in.channels;
  sm_copy_patch(geometry, position / geometry->out.time, position % geometry->out.time, in, bytes, bytes, 0, patch);
}

/* For four patches of which some meet the padding. Each passes through `copy`. */
static __attribute__((noinline)) void interleave_copies(const sm_geometry *geometry, int32_t first, int32_t steps,
                                                        const int16_t *in, int16_t *copy, int16_t *patches) {
  for (int32_t i = 0; i < 4; i++) {
    copy_patch(geometry, first + i, in, copy);
    const int16_t *from = copy;
    int16_t *to = patches + 2 * i;
#define SPREAD(j) SM_WORD(to + 8 * (j)) = SM_WORD(from + 2 * (j))
#define SPREAD_PAST(n) (from += 2 * (n), to += 8 * (n))
    SM_UNROLLED(steps, SPREAD, SPREAD_PAST);
  }
}

/* Finds where the patches of four positions from `first` on start. Returns how many such blocks follow one another
 * along a row, or 0 if one of these four meets the padding. */
static __attribute__((noinline)) int32_t find_patches(const sm_geometry *geometry, int32_t first, const int16_t *in,
                                                      four_runs *runs) {
  const sm_slide *down = &geometry->height;
  const sm_slide *along = &geometry->time;
  const int32_t last_y = geometry->in.height - 1 - (down->kernel - 1) * down->dilation;
  const int32_t last_x = geometry->in.time - 1 - (along->kernel - 1) * along->dilation;
  int32_t row = first / geometry->out.time;
  int32_t time = first - row * geometry->out.time;
  const int16_t *starts[4];
  for (int32_t i = 0; i < 4; row++, time = 0) {
    const int32_t count = sm_min(4 - i, geometry->out.time - time);
    const int32_t y = row * down->stride - down->pad;
    const int32_t x = time * along->stride - along->pad;
    if ((y | x | (last_y - y) | (last_x - x - (count - 1) * along->stride)) < 0) {
      return 0;
    }
    const int16_t *start = in + (y * geometry->in.time + x) * geometry->in.channels;
    const int32_t apart = along->stride * geometry->in.channels;
    if (count == 4) {
      *runs = (four_runs){start, start + apart, start + 2 * apart, start + 3 * apart};
      return sm_min(geometry->out.time - time, (last_x - x) / along->stride + 1) >> 2;
    }
    for (int32_t j = 0; j < count; j++) {
      starts[i++] = start + j * apart;
    }
  }
  *runs = (four_runs){starts[0], starts[1], starts[2], starts[3]};
  return 1;
}

/* With an odd number of channels, a block's outputs have a spare one at each position, which is left out here. */
static __attribute__((noinline)) void multiply_odd(const sm_product_block *block, int32_t outputs, int16_t *out) {
  const int16_t *padded = block->out;
  SM_ROW(sm_product_block_s16)(block);
  if (outputs == 1) {
    SM_WORD(out) = sm_low_halves(SM_WORD(padded), SM_WORD(padded + 2));
    SM_WORD(out + 2) = sm_low_halves(SM_WORD(padded + 4), SM_WORD(padded + 6));
    return;
  }
  for (int32_t i = 0; i < 4; i++) {
    sm_copy_bytes(padded + i * (outputs + 1), out + i * outputs, 2 * outputs);
  }
}

SM_INLINE void multiply(sm_product_block *block, int32_t outputs, int16_t *out) {
  if (outputs & 1) {
    multiply_odd(block, outputs, out);
  } else {
    block->out = out;
    SM_ROW(sm_product_block_s16)(block);
  }
}

/* Scratch: four patches interleaved, one patch, and four positions' outputs. Lengths are rounded up to even. */
void sm_conv_s16(const sm_conv_s16_params *params, const int16_t *in, int16_t *out, void *scratch) {
  sm_geometry geometry;
  sm_copy_bytes(&params->geometry, &geometry, sizeof geometry); /* out of flash, which has wait states */
  const patch_layout layout = lay_out_patch(&geometry);
  const int32_t outputs = geometry.out.channels;
  const int32_t positions = geometry.out.height * geometry.out.time;
  const int32_t steps = sm_groups_of(sm_patch_length(&geometry), 2);
  const int32_t block_step = 4 * geometry.time.stride * geometry.in.channels;
  int16_t *const patches = scratch;
  int16_t *const copy = patches + 8 * steps;
  sm_product_block block = {patches, params->filters,       copy + 2 * steps, sm_groups_of(outputs, 2),
                            steps,   params->range.low == 0};
  for (int32_t first = 0; first < positions;) {
    /* The last four positions overlap those before them, so that every block is whole. */
    first = sm_min(first, positions - 4);
    four_runs runs;
    const int32_t blocks = find_patches(&geometry, first, in, &runs);
    if (!blocks) {
      interleave_copies(&geometry, first, steps, in, copy, patches);
      multiply(&block, outputs, out + first * outputs);
      first += 4;
    }
    for (int32_t i = 0; i < blocks; i++, first += 4) {
      interleave_in_place(&layout, &runs, i * block_step, patches);
      multiply(&block, outputs, out + first * outputs);
    }
  }
  sm_lower_to_range(&params->range, positions * outputs, out);
}

/* Scratch: a run's sums, then one filter as int16. */
void sm_mix_rows_s16(const sm_conv_s16_params *params, const int16_t *in, int16_t *out, void *scratch) {
  const int32_t rows = params->geometry.in.height;
  const int32_t length = params->geometry.in.time;
  const int32_t outputs = params->geometry.out.channels;
  const int32_t steps = sm_groups_of(rows, 2);
  int32_t *const sums = scratch;
  int16_t *const weights = (int16_t *)(sums + MIXED_RUN);
  for (int32_t channel = 0; channel < outputs; channel++) {
    const int32_t *pair = params->filters + channel / 2 * (steps + 4);
    const int32_t second = channel % 2;
    const sm_scaling scaling = {pair[second], pair[2 + steps + second], 0};
    for (int32_t row = 0; row < rows; row++) {
      weights[row] = ((const int8_t *)(pair + 2))[2 * row + second];
    }
    for (int32_t done = 0, blocks; done < length; done += 6 * blocks) {
      /* The last six overlap what is done, so that nothing past a row's end is read. */
      done = sm_min(done, length - 6);
      blocks = sm_min(MIXED_RUN, length - done) / 6;
      SM_ROW(sm_weigh_rows_s16)(in + done, weights, sums, blocks, length, rows);
      sm_requantise_row_s16(sums, 6 * blocks, &scaling, &params->range, out + done * outputs + channel, outputs);
    }
  }
}

/* Adds the two products of two words' halves. */
SM_INLINE int64_t add_dual(int64_t sum, uint32_t values, uint32_t weights) {
#if SM_TUNED
  __asm__("smlald %Q0, %R0, %1, %2" : "+r"(sum) : "r"(values), "r"(weights));
  return sum;
#else
  return sum + (int16_t)values * (int16_t)weights + (int16_t)(values >> 16) * (int16_t)(weights >> 16);
#endif
}

static __attribute__((noinline)) void sum_pair(const int16_t *patch, const int32_t *pair, int32_t steps,
                                               int64_t *sums) {
  int64_t first = pair[0];
  int64_t second = pair[1];
  pair += 2;
#define ADD_STEP(values, weights)                             \
  do {                                                        \
    first = add_dual(first, values, sm_even_bytes(weights));  \
    second = add_dual(second, values, sm_odd_bytes(weights)); \
  } while (0)
#define ADD_TWO_STEPS(i)                       \
  do {                                         \
    uint32_t a = SM_WORD(patch + 2 * (i));     \
    uint32_t b = SM_WORD(patch + 2 * (i) + 2); \
    uint32_t c = (uint32_t)pair[i];            \
    uint32_t d = (uint32_t)pair[(i) + 1];      \
    SM_TOGETHER(a, b, c, d);                   \
    ADD_STEP(a, c);                            \
    ADD_STEP(b, d);                            \
  } while (0)
  for (const int32_t *end = pair + (steps & ~7); pair != end; pair += 8, patch += 16) {
    ADD_TWO_STEPS(0);
    ADD_TWO_STEPS(2);
    ADD_TWO_STEPS(4);
    ADD_TWO_STEPS(6);
  }
  for (steps &= 7; steps > 0; steps--, pair++, patch += 2) {
    ADD_STEP(SM_WORD(patch), (uint32_t)*pair);
  }
  sums[0] = first;
  sums[1] = second;
}

/* Scratch: one patch, rounded up to an even length. */
void sm_dense_s16(const sm_conv_s16_params *params, const int16_t *in, int16_t *out, void *scratch) {
  const sm_geometry *geometry = &params->geometry;
  const sm_range range = params->range;
  const int32_t outputs = geometry->out.channels;
  const int32_t steps = sm_groups_of(sm_patch_length(geometry), 2);
  for (int32_t position = 0; position < geometry->out.height * geometry->out.time; position++) {
    copy_patch(geometry, position, in, scratch);
    const int32_t *pair = params->filters;
    for (int32_t left = outputs; left > 0; left -= 2, pair += steps + 4) {
      int64_t sums[2];
      sum_pair(scratch, pair, steps, sums);
      *out++ = sm_requantise_long(sums[0], pair[2 + steps], &range);
      if (left > 1) {
        *out++ = sm_requantise_long(sums[1], pair[3 + steps], &range);
      }
    }
  }
}
