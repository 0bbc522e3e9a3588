#include "step.h"

#if SM_HAS_STEP

#include "preparation.h"
#include "tensor.h"

typedef uint32_t __attribute__((may_alias)) any_word;

/* Copies whole words, since tensors are aligned and padded to them. A freestanding memcpy would move single bytes. */
static const any_word *copy_words(const any_word *from, any_word *to, uint32_t words) {
  for (; words >= 4; words -= 4, from += 4, to += 4) {
    to[0] = from[0];
    to[1] = from[1];
    to[2] = from[2];
    to[3] = from[3];
  }
  while (words--) {
    *to++ = *from++;
  }
  return from;
}

void sm_step_forget(sm_step_history *history) {
  uint32_t *next = history->words;
  for (uint32_t index = 0; index != SM_STEP_HISTORIES; index++) {
    for (uint32_t left = sm_step_words[index]; left; left--) {
      *next++ = sm_step_zeros[index] * 0x01010101u;
    }
  }
}

/* After the samples, the engine's inputs are the histories, then the values that the schedule sets for this step. */
const char *sm_step_invoke(sm_engine *engine, sm_step_history *history, uint32_t schedule_row) {
  const any_word *from = history->words;
  for (uint32_t index = 0; index != SM_STEP_HISTORIES + SM_STEP_SCHEDULED; index++) {
    if (index == SM_STEP_HISTORIES) {
      from = sm_step_schedule + schedule_row * SM_STEP_ROW_WORDS;
    }
    from = copy_words(from, sm_engine_input(engine, 1 + index).data, sm_step_words[index]);
  }
  const char *fault = sm_engine_invoke(engine);
  if (fault) {
    return fault;
  }
  any_word *to = history->words;
  for (uint32_t index = 0; index != SM_STEP_HISTORIES; to += sm_step_words[index++]) {
    copy_words(sm_engine_history(engine, index), to, sm_step_words[index]);
  }
  return 0;
}

#endif

#if SM_STEPS

void sm_step_reset(sm_step_state *state) {
  sm_step_forget(&state->history);
  state->steps = 0;
  state->early = SM_STEP_MODEL_LAG;
  sm_running_smoother_start(&state->smoother);
}

const char *sm_step(sm_model *model, sm_step_state *state, const float *samples, float *probabilities,
                    uint32_t *count) {
  const sm_tensor input = sm_engine_input(&model->engine, 0);
  *count = 0;
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++, samples += SM_STEP_SAMPLES) {
    const sm_scaling scaling = sm_fixed_scaling(channel, 0);
    const uint32_t start = sm_channel_start(channel, SM_STEP_SAMPLES);
    sm_tensor_write(&input, start, samples, SM_STEP_SAMPLES, scaling.centre, scaling.gain, scaling.bias);
  }
  const char *fault = sm_step_invoke(&model->engine, &state->history, sm_step_stream_rows[state->steps]);
  if (fault) {
    return fault;
  }
  if (state->steps != SM_STEP_OPENING_STEPS) {
    state->steps++;
  }

  const sm_tensor output = sm_engine_output(&model->engine);
  const uint32_t skipped = state->early < SM_STEP_SAMPLES ? state->early : SM_STEP_SAMPLES;
  float *next = probabilities;
  state->early -= skipped;
  for (uint32_t index = skipped; index < SM_STEP_SAMPLES; index++) {
    next += sm_running_smoother_put(&state->smoother, sm_tensor_read(&output, index), next);
  }
  *count = (uint32_t)(next - probabilities);
  return 0;
}

#endif
