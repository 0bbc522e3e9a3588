/* Banks of long kernels over one int16 channel. A stride splits the signal and the kernels into that many phases. */
#include "halves.h"

/* Copies `count` samples of a row, every `stride`-th from `index` on, with zeros outside the row. */
static void read_phase(const int16_t *row, int32_t length, int32_t index, int32_t stride, int32_t count, int16_t *to) {
  const sm_span inside = sm_steps_inside(index, stride, count, length);
  sm_fill(to, 2 * inside.start, 0);
  if (inside.start < inside.stop) {
    sm_read_halves(row + (index + inside.start * stride), stride, inside.stop - inside.start, to + inside.start);
  }
  sm_fill(to + inside.stop, 2 * (count - inside.stop), 0);
}

/* Taps are read from RAM in the inner loop, since flash has wait states. */
static __attribute__((noinline)) void widen_taps(const int8_t *taps, int32_t steps, int16_t *to) {
  uint32_t previous = 0;
  for (const int8_t *end = taps + 2 * steps; taps != end; taps += 2, to += 4) {
    const uint32_t first = (uint32_t)taps[0];
    const uint32_t second = (uint32_t)taps[1];
    SM_WORD(to) = sm_low_halves(first, second);
    SM_WORD(to + 2) = sm_low_halves(previous, first);
    previous = second;
  }
}

#define ACTIVATED(sum) sm_saturate_s16(relu, sm_scale_sum((sum) + bias, multiplier))

SM_INLINE void mix(bool relu, const int32_t *sums, int32_t count, const sm_scaling *scaling, int32_t weight,
                   int32_t *mixed) {
  const int32_t bias = scaling->bias;
  const int32_t multiplier = scaling->multiplier;
#define MIX_TWO(i)                            \
  do {                                        \
    int32_t a = sums[i];                      \
    int32_t b = sums[i + 1];                  \
    int32_t c = mixed[i];                     \
    int32_t d = mixed[i + 1];                 \
    SM_TOGETHER(a, b, c, d);                  \
    mixed[i] = c + weight * ACTIVATED(a);     \
    mixed[i + 1] = d + weight * ACTIVATED(b); \
  } while (0)
  for (const int32_t *end = sums + (count & ~7); sums != end; sums += 8, mixed += 8) {
    MIX_TWO(0);
    MIX_TWO(2);
    MIX_TWO(4);
    MIX_TWO(6);
  }
  for (count &= 7; count > 0; count--) {
    *mixed++ += weight * ACTIVATED(*sums++);
  }
}

SM_INLINE int32_t total(bool relu, const int32_t *sums, int32_t count, const sm_scaling *scaling) {
  const int32_t bias = scaling->bias;
  const int32_t multiplier = scaling->multiplier;
  int32_t result = 0;
  for (const int32_t *end = sums + (count & ~3); sums != end; sums += 4) {
    int32_t a = sums[0];
    int32_t b = sums[1];
    int32_t c = sums[2];
    int32_t d = sums[3];
    SM_TOGETHER(a, b, c, d);
    result += ACTIVATED(a) + ACTIVATED(b) + ACTIVATED(c) + ACTIVATED(d);
  }
  for (count &= 3; count > 0; count--) {
    result += ACTIVATED(*sums++);
  }
  return result;
}

/* Activates one channel's sums and adds them into `reduced`: weighted along it for a mix, at the channel for a total.
 */
static __attribute__((noinline)) void reduce(sm_sink sink, const sm_bank_s16 *bank, int32_t channel,
                                             const int32_t *sums, int32_t count, int32_t *reduced) {
  const sm_scaling *scaling = &bank->scalings[channel];
  const bool relu = bank->range.low == 0;
  if (sink == SM_SINK_TOTAL) {
    reduced[channel] += relu ? total(true, sums, count, scaling) : total(false, sums, count, scaling);
  } else if (relu) {
    mix(true, sums, count, scaling, bank->sink_weights[channel], reduced);
  } else {
    mix(false, sums, count, scaling, bank->sink_weights[channel], reduced);
  }
}

/* Scratch: the row of sums, one phase's taps, and each phase's samples. */
static void run_bank(const sm_fir_plan *plan, const sm_bank_s16 *bank, const int16_t *row, int32_t time, int32_t count,
                     int16_t *out, int32_t *reduced, int32_t *sums) {
  const int32_t stride = plan->stride;
  const int32_t steps = bank->steps;
  const int32_t blocks = sm_groups_of(count, 6);
  const int32_t phase_samples = 6 * blocks + 2 * steps;
  int16_t *const wide_taps = (int16_t *)(sums + 6 * blocks);
  int16_t *const phases = wide_taps + 4 * steps;
  for (int32_t phase = 0; phase < stride; phase++) {
    const int32_t first = time * stride + phase - bank->pad;
    read_phase(row, plan->in_time, first, stride, phase_samples, phases + phase * phase_samples);
  }
  const int8_t *taps = bank->taps;
  for (int32_t channel = 0; channel < bank->channels; channel++) {
    for (int32_t phase = 0; phase < stride; phase++, taps += 2 * steps) {
      const int16_t *samples = phases + phase * phase_samples;
      widen_taps(taps, steps, wide_taps);
      (phase ? SM_ROW(sm_fir_row_add_s16) : SM_ROW(sm_fir_row_s16))(samples, wide_taps, sums, blocks, steps);
    }
    if (plan->sink == SM_SINK_STORE) {
      int16_t *to = out + time * bank->channels + channel;
      sm_requantise_row_s16(sums, count, &bank->scalings[channel], &bank->range, to, bank->channels);
    } else {
      reduce(plan->sink, bank, channel, sums, count, reduced);
    }
  }
}

/* Scratch: the sink's sums, then what run_bank needs. */
void sm_fir_s16(const sm_fir_s16_params *params, const int16_t *in, int16_t *out, void *scratch) {
  const sm_fir_plan *plan = &params->plan;
  const int32_t channels = params->banks[0].channels;
  const int32_t reduced_count = plan->sink == SM_SINK_MIX ? plan->tile : plan->sink == SM_SINK_TOTAL ? channels : 0;
  int32_t *reduced = scratch;
  for (int32_t row = 0; row < plan->rows; row++, in += plan->in_time) {
    for (int32_t time = 0; time < plan->out_time; time += plan->tile) {
      const int32_t count = sm_min(plan->tile, plan->out_time - time);
      if (time == 0 || plan->sink == SM_SINK_MIX) {
        sm_fill(reduced, 4 * reduced_count, 0);
      }
      for (int32_t bank = 0; bank < plan->bank_count; bank++) {
        run_bank(plan, &params->banks[bank], in, time, count, out, reduced, reduced + reduced_count);
      }
      if (plan->sink == SM_SINK_MIX) {
        sm_requantise_row_s16(reduced, count, params->sink_scalings, &params->sink_range, out, 1);
        out += count;
      }
    }
    for (int32_t channel = 0; plan->sink == SM_SINK_TOTAL && channel < channels; channel++) {
      const sm_scaling *scaling = &params->sink_scalings[channel];
      const int64_t sum = (int64_t)reduced[channel] * params->banks[0].sink_weights[channel] + scaling->bias;
      *out++ = sm_requantise_long(sum, scaling->multiplier, &params->sink_range);
    }
    if (plan->sink == SM_SINK_STORE) {
      out += plan->out_time * channels;
    }
  }
}
