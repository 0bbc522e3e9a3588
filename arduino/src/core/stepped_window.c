/* Runs a whole window through the streaming form, so that the firmware needs no second engine or arena. */
#include "step.h"
#include "tensor.h"

#if SM_HAS_STEP

/* The input is rows of samples, and a sample holds the channels that it interleaves. */
#define ROWS (SM_CHANNELS / SM_INTERLEAVE)
#define SAMPLE_BYTES (SM_INTERLEAVE * SM_STEP_INPUT_BYTES)

static sm_tensor widened(sm_tensor chunk, void *data, uint32_t count) {
  chunk.data = data;
  chunk.count = count;
  return chunk;
}

sm_tensor sm_model_input(sm_model *model, uint32_t index) {
  return widened(sm_engine_input(&model->engine, index), model->inputs, SM_CHANNELS * SM_WINDOW);
}

static uint32_t within_window(int32_t position) {
  return position < 0 ? 0 : position > SM_WINDOW ? SM_WINDOW : (uint32_t)position;
}

/* Copies one step's samples, from `first` on, into the engine's input. Zeros stand for those before `earliest`, and
   for those after the window's end. */
static void put_chunk(sm_model *model, int32_t first, int32_t earliest) {
  const sm_tensor input = sm_engine_input(&model->engine, 0);
  const int32_t early = earliest > first ? earliest - first : 0;
  const uint32_t start = within_window(first + early);
  const uint32_t before = (uint32_t)early * SAMPLE_BYTES;
  const uint32_t bytes = (within_window(first + SM_STEP_SAMPLES) - start) * SAMPLE_BYTES;
  uint8_t *to = input.data;
  for (uint32_t row = 0; row < ROWS; row++, to += SM_STEP_SAMPLES * SAMPLE_BYTES) {
    __builtin_memset(to, input.zero_point, before);
    __builtin_memcpy(to + before, (const uint8_t *)model->inputs + (row * SM_WINDOW + start) * SAMPLE_BYTES, bytes);
    __builtin_memset(to + before + bytes, input.zero_point, SM_STEP_SAMPLES * SAMPLE_BYTES - before - bytes);
  }
}

#endif

#if SM_HOP_STEPS

sm_tensor sm_model_output(sm_model *model) {
  return sm_engine_output(&model->engine);
}

/* Takes a step for each hop of the samples that are not known. The last ends with the window, and only it runs the
   layers that give the result. What the history held before the window never reaches that. */
const char *sm_model_run(sm_model *model) {
  const int32_t known = (int32_t)model->known_samples;
  const char *fault = 0;
  for (int32_t steps = (SM_WINDOW - known + SM_HOP - 1) / SM_HOP; steps && !fault; steps--) {
    put_chunk(model, SM_WINDOW - steps * SM_HOP, known);
    model->engine.needed_layers = steps > 1 || model->skips_result ? SM_STEP_HISTORY_LAYERS : 0;
    fault = sm_step_invoke(&model->engine, &model->history, 0);
  }
  model->known_samples = 0;
  model->skips_result = false;
  return fault;
}

const char *sm_model_continue(sm_model *model, bool afresh) {
  model->known_samples = afresh ? 0 : SM_WINDOW - SM_HOP;
  return sm_model_run(model);
}

#elif SM_STEPS

#define ITEM_BYTES SM_STEP_OUTPUT_BYTES

sm_tensor sm_model_output(sm_model *model) {
  return widened(sm_engine_output(&model->engine), model->outputs, SM_WINDOW);
}

static void take_chunk(sm_model *model, int32_t first) {
  const uint32_t start = within_window(first);
  const uint32_t stop = within_window(first + SM_STEP_SAMPLES);
  if (start == stop) {
    return;
  }
  const uint8_t *from = (const uint8_t *)sm_engine_output(&model->engine).data + ((int32_t)start - first) * ITEM_BYTES;
  __builtin_memcpy((uint8_t *)model->outputs + start * ITEM_BYTES, from, (stop - start) * ITEM_BYTES);
}

const char *sm_model_run(sm_model *model) {
  sm_step_forget(&model->history);
  for (int32_t step = 0; step < SM_STEP_WINDOW_STEPS; step++) {
    put_chunk(model, step * SM_STEP_SAMPLES, 0);
    const char *fault = sm_step_invoke(&model->engine, &model->history, sm_step_window_rows[step]);
    if (fault) {
      return fault;
    }
    take_chunk(model, step * SM_STEP_SAMPLES - SM_STEP_MODEL_LAG);
  }
  return 0;
}

const char *sm_model_continue(sm_model *model, bool afresh) {
  if (afresh) {
    sm_step_forget(&model->history);
    model->stream_steps = 0;
  }
  for (int32_t first = 0; first + SM_STEP_SAMPLES <= SM_WINDOW; first += SM_STEP_SAMPLES) {
    put_chunk(model, first, 0);
    const char *fault = sm_step_invoke(&model->engine, &model->history, sm_step_stream_rows[model->stream_steps]);
    if (fault) {
      return fault;
    }
    if (model->stream_steps != SM_STEP_OPENING_STEPS) {
      model->stream_steps++;
    }
    take_chunk(model, first);
  }
  return 0;
}

#endif
