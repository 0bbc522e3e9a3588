/* The float form of fir_s8.c. A leaky ReLU is a * x + b * |x|, which needs no branch. */
#include "support.h"

/* Every `stride`-th sample of a row from `index` on, with zeros outside it. */
static void read_phase(const sm_fir_f32_params *params, const void *in, int32_t row, int32_t index, int32_t count,
                       float *out) {
  const int32_t stride = params->plan.stride;
  const int32_t length = params->plan.in_time;
  const sm_span inside = sm_steps_inside(index, stride, count, length);
  const sm_floats samples = {in, params->half_input};
  sm_read_padded(samples, row * length + index + inside.start * stride, stride, inside, count, out);
}

#define ACTIVATED(i) (sm_product(linear, sums[i]) + sm_product(rectified, __builtin_fabsf(sums[i])))

static
    __attribute__((noinline)) void mix(const float *sums, int32_t count, float linear, float rectified, float *mixed) {
#define BODY(i) mixed[i] += ACTIVATED(i)
#define ADVANCE(n) \
  do {             \
    sums += n;     \
    mixed += n;    \
  } while (0)
  SM_UNROLLED(count, BODY, ADVANCE);
}

/* `out` is this row's output. Scratch: the row of sums, then one phase's taps and samples. */
static void run_bank(const sm_fir_f32_params *params, const sm_bank_f32 *bank, const void *in, int32_t row,
                     int32_t time, int32_t count, float *out, float *scratch) {
  const int32_t stride = params->plan.stride;
  const int32_t blocks = sm_groups_of(count, 8);
  const int32_t taps_each = 4 * bank->steps;
  const int32_t phase_length = 8 * blocks + taps_each;
  const sm_sink sink = params->plan.sink;
  float *sums = scratch;
  float *taps = sums + 8 * blocks;
  float *samples = taps + taps_each;
  for (int32_t channel = 0; channel < bank->channels; channel++) {
    sm_fill_floats(sums, 8 * blocks, sm_float_at(bank->biases, channel));
    for (int32_t phase = 0; phase < stride; phase++) {
      /* Several phases are read again for each channel, since holding them all would take too much RAM. */
      if (channel == 0 || stride > 1) {
        read_phase(params, in, row, time * stride + phase - bank->pad, phase_length, samples);
      }
      sm_read_floats(bank->taps, (channel * stride + phase) * taps_each, 1, taps_each, taps);
      SM_ROW(sm_fir_row_add_f32)(samples, taps, sums, blocks, bank->steps);
    }
    const float weight = sink == SM_SINK_STORE ? 1.0f : sm_float_at(bank->sink_weights, channel);
    const float linear = 0.5f * weight * (1.0f + bank->slope);
    const float rectified = 0.5f * weight * (1.0f - bank->slope);
    if (sink == SM_SINK_MIX) {
      mix(sums, count, linear, rectified, out + time);
    } else if (sink == SM_SINK_TOTAL) {
      float total = 0.0f;
      for (int32_t t = 0; t < count; t++) {
        total += ACTIVATED(t);
      }
      out[channel] += total;
    } else {
      for (int32_t t = 0; t < count; t++) {
        out[(time + t) * bank->channels + channel] = ACTIVATED(t);
      }
    }
  }
}

void sm_fir_f32(const sm_fir_f32_params *params, const void *in, float *out, void *scratch) {
  const sm_fir_plan *plan = &params->plan;
  const int32_t channels = plan->sink == SM_SINK_MIX ? 1 : params->banks[0].channels;
  const int32_t row_values = plan->sink == SM_SINK_TOTAL ? channels : plan->out_time * channels;
  for (int32_t row = 0; row < plan->rows; row++, out += row_values) {
    if (plan->sink != SM_SINK_STORE) {
      sm_fill_floats(out, row_values, params->sink_bias);
    }
    for (int32_t time = 0; time < plan->out_time; time += plan->tile) {
      for (int32_t bank = 0; bank < plan->bank_count; bank++) {
        run_bank(params, &params->banks[bank], in, row, time, sm_min(plan->tile, plan->out_time - time), out, scratch);
      }
    }
    sm_activate_f32(params->sink_activation, 0.0f, row_values, out, out);
  }
}
