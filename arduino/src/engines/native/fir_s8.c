/* Banks of long kernels over one channel. A stride splits the signal and the kernels into that many phases. */
#include "folding.h"

#define FIELD (1 << SM_FIELD_BITS)

typedef struct {
  const int8_t *samples;
  int32_t length, pad_value;
} padded_row;

static int32_t sample_at(const padded_row *row, int32_t index) {
  return index >= 0 && index < row->length ? row->samples[index] : row->pad_value;
}

/* Packs every `stride`-th sample from `index` on, two to a word. */
static void pack_samples(const padded_row *row, int32_t index, int32_t stride, int32_t words, int32_t *packed) {
  while (words > 0) {
    const int32_t inside = index < 0 ? 0 : sm_min(words, (row->length - index) / (2 * stride));
    if (inside <= 0) {
      *packed++ = sample_at(row, index) + sample_at(row, index + stride) * FIELD;
      index += 2 * stride;
      words--;
      continue;
    }
    const int8_t *from = row->samples + index;
#define BODY(i)                                 \
  do {                                          \
    packed[i] = from[0] + from[stride] * FIELD; \
    from += 2 * stride;                         \
  } while (0)
#define ADVANCE(n) packed += n
    SM_UNROLLED(inside, BODY, ADVANCE);
#undef BODY
#undef ADVANCE
    index += 2 * stride * inside;
    words -= inside;
  }
}

/* Taps are read from RAM in the inner loop, since flash has wait states. */
static void pack_taps(const int8_t *taps, int32_t steps, int32_t *packed) {
  const int8_t *const end = taps + 4 * steps;
  do {
    const uint32_t four = SM_WORD(taps);
    const uint32_t even = sm_even_bytes(four);
    packed[0] = (int8_t)(four >> 8) + (int32_t)(even << SM_FIELD_BITS);
    packed[1] = ((int32_t)four >> 24) + ((int32_t)even >> 16) * FIELD;
    taps += 4;
    packed += 2;
  } while (taps != end);
}

/* With a ReLU whose zero is the lowest step, how negative sums round does not matter. */
static bool is_plain_relu(const sm_bank_s8 *bank, const sm_scaling *scaling) {
  return !bank->table && scaling->shift < 0 && bank->range.zero_point == -128 && bank->range.high == 127;
}

#define RELU(sum) sm_halve_unsigned((sm_multiply((sum) + bias, multiplier) >> all_but_one) + 1)

static __attribute__((noinline)) void mix_relu(const int32_t *sums, int32_t count, const sm_scaling *scaling,
                                               int32_t weight, int32_t *mixed) {
  const int32_t bias = scaling->bias;
  const int32_t multiplier = scaling->multiplier;
  const int32_t all_but_one = -scaling->shift - 1;
  int32_t a, b, c, d;
#define MIX_TWO(i)                       \
  do {                                   \
    a = sums[i];                         \
    b = sums[i + 1];                     \
    c = mixed[i];                        \
    d = mixed[i + 1];                    \
    SM_TOGETHER(a, b, c, d);             \
    mixed[i] = c + weight * RELU(a);     \
    mixed[i + 1] = d + weight * RELU(b); \
  } while (0)
  for (const int32_t *end = sums + (count & ~7); sums != end; sums += 8, mixed += 8) {
    MIX_TWO(0);
    MIX_TWO(2);
    MIX_TWO(4);
    MIX_TWO(6);
  }
  for (count &= 7; count > 0; count--) {
    *mixed++ += weight * RELU(*sums++);
  }
}

static __attribute__((noinline)) int32_t total_relu(const int32_t *sums, int32_t count, const sm_scaling *scaling) {
  const int32_t bias = scaling->bias;
  const int32_t multiplier = scaling->multiplier;
  const int32_t all_but_one = -scaling->shift - 1;
  int32_t total = 0;
  int32_t a;
  int32_t b;
  int32_t c;
  int32_t d;
#define ADD_FOUR(i)                                 \
  do {                                              \
    a = sums[i];                                    \
    b = sums[i + 1];                                \
    c = sums[i + 2];                                \
    d = sums[i + 3];                                \
    SM_TOGETHER(a, b, c, d);                        \
    total += RELU(a) + RELU(b) + RELU(c) + RELU(d); \
  } while (0)
  for (const int32_t *end = sums + (count & ~7); sums != end; sums += 8) {
    ADD_FOUR(0);
    ADD_FOUR(4);
  }
  for (count &= 7; count > 0; count--) {
    total += RELU(*sums++);
  }
  return total;
}

/* Activates one channel's sums and adds them into `reduced`: along it for a mix, at the channel for a total. */
static void reduce(sm_sink sink, const sm_bank_s8 *bank, int32_t channel, int32_t *sums, int32_t count,
                   int32_t *reduced) {
  const sm_scaling *scaling = &bank->scalings[channel];
  const int32_t weight = bank->sink_weights[channel];
  if (is_plain_relu(bank, scaling)) {
    if (sink == SM_SINK_MIX) {
      mix_relu(sums, count, scaling, weight, reduced);
    } else {
      reduced[channel] += weight * total_relu(sums, count, scaling);
    }
    return;
  }
  int8_t *values = (int8_t *)sums;
  sm_requantise_row(sums, count, scaling, &bank->range, values, 1);
  if (bank->table) {
    sm_lookup_s8(bank->table, count, values, values);
  }
  int32_t *to = sink == SM_SINK_MIX ? reduced : reduced + channel;
  const int32_t step = sink == SM_SINK_MIX;
  for (int32_t t = 0; t < count; t++, to += step) {
    *to += weight * (values[t] + 128);
  }
}

/* Scratch: the row of sums, one segment's taps, and each phase's samples. */
static void run_bank(const sm_fir_s8_params *params, const sm_bank_s8 *bank, const padded_row *row, int32_t time,
                     int32_t count, int8_t *out, int32_t *reduced, int32_t *scratch) {
  const int32_t stride = params->plan.stride;
  const int32_t blocks = sm_groups_of(count + 1, 6);
  const int32_t phase_words = 3 * blocks + 2 * bank->steps * bank->segments;
  int32_t *sums = scratch;
  int32_t *packed_taps = sums + 6 * blocks;
  int32_t *phases = packed_taps + 2 * bank->steps;
  for (int32_t phase = 0; phase < stride; phase++) {
    pack_samples(row, time * stride + phase - bank->pad, stride, phase_words, phases + phase * phase_words);
  }
  const int8_t *taps = bank->taps;
  for (int32_t channel = 0; channel < bank->channels; channel++) {
    for (int32_t phase = 0; phase < stride; phase++) {
      for (int32_t segment = 0; segment < bank->segments; segment++, taps += 4 * bank->steps) {
        const int32_t *samples = phases + phase * phase_words + 2 * bank->steps * segment;
        pack_taps(taps, bank->steps, packed_taps);
        (phase || segment ? SM_ROW(sm_fir_row_add_s8) : SM_ROW(sm_fir_row_s8))(samples, packed_taps, sums, blocks,
                                                                               bank->steps);
      }
    }
    if (params->plan.sink == SM_SINK_STORE) {
      int8_t *to = out + time * bank->channels + channel;
      sm_requantise_row(sums + 1, count, &bank->scalings[channel], &bank->range, to, bank->channels);
    } else {
      reduce(params->plan.sink, bank, channel, sums + 1, count, reduced);
    }
  }
}

/* Scratch: the sink's sums, then what run_bank needs. */
void sm_fir_s8(const sm_fir_s8_params *params, const int8_t *in, int8_t *out, void *scratch) {
  const sm_fir_plan *plan = &params->plan;
  const int32_t channels = params->banks[0].channels;
  const int32_t reduced_count = plan->sink == SM_SINK_MIX ? plan->tile : plan->sink == SM_SINK_TOTAL ? channels : 0;
  int32_t *reduced = scratch;
  for (int32_t index = 0; index < plan->rows; index++) {
    const padded_row row = {in + index * plan->in_time, plan->in_time, params->pad_value};
    for (int32_t time = 0; time < plan->out_time; time += plan->tile) {
      const int32_t count = sm_min(plan->tile, plan->out_time - time);
      if (time == 0 || plan->sink == SM_SINK_MIX) {
        sm_fill(reduced, 4 * reduced_count, 0);
      }
      for (int32_t bank = 0; bank < plan->bank_count; bank++) {
        run_bank(params, &params->banks[bank], &row, time, count, out, reduced, reduced + reduced_count);
      }
      if (plan->sink == SM_SINK_MIX) {
        sm_requantise_row(reduced, count, params->sink_scalings, &params->sink_range, out, 1);
        out += count;
      }
    }
    for (int32_t channel = 0; plan->sink == SM_SINK_TOTAL && channel < channels; channel++) {
      *out++ = sm_requantise(reduced[channel], &params->sink_scalings[channel], &params->sink_range);
    }
    if (plan->sink == SM_SINK_STORE) {
      out += plan->out_time * channels;
    }
  }
}
