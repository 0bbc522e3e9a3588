/* A whole window by way of the streaming form, so that the firmware needs no second engine and no second arena. */
#include "model.h"
#include "step.h"
#include "tensor.h"

#if SM_STEPS

#define ITEM_BYTES SM_STEP_ITEM_BYTES

static uint8_t inputs[SM_CHANNELS][SM_WINDOW * ITEM_BYTES] __attribute__((aligned(4)));
static uint8_t outputs[SM_WINDOW * ITEM_BYTES] __attribute__((aligned(4)));
static sm_step_history history;
static uint32_t stream_steps;

static sm_tensor widened(sm_tensor chunk, void *data, uint32_t count) {
  chunk.data = data;
  chunk.count = count;
  return chunk;
}

sm_tensor sm_model_input(uint32_t index) { return widened(sm_engine_input(index), inputs, SM_CHANNELS * SM_WINDOW); }

sm_tensor sm_model_output(void) { return widened(sm_engine_output(), outputs, SM_WINDOW); }

static uint32_t within_window(int32_t position) {
  return position < 0 ? 0 : position > SM_WINDOW ? SM_WINDOW : (uint32_t)position;
}

/* Zeros follow the window's end. */
static void put_chunk(int32_t first) {
  const sm_tensor input = sm_engine_input(0);
  const uint32_t start = within_window(first), bytes = (within_window(first + SM_STEP_SAMPLES) - start) * ITEM_BYTES;
  uint8_t *to = input.data;
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++, to += SM_STEP_SAMPLES * ITEM_BYTES) {
    __builtin_memcpy(to, inputs[channel] + start * ITEM_BYTES, bytes);
    __builtin_memset(to + bytes, input.zero_point, SM_STEP_SAMPLES * ITEM_BYTES - bytes);
  }
}

static void take_chunk(int32_t first) {
  const uint32_t start = within_window(first), stop = within_window(first + SM_STEP_SAMPLES);
  if (start == stop) return;
  const uint8_t *from = (const uint8_t *)sm_engine_output().data + ((int32_t)start - first) * ITEM_BYTES;
  __builtin_memcpy(outputs + start * ITEM_BYTES, from, (stop - start) * ITEM_BYTES);
}

const char *sm_model_invoke(void (*after_layer)(uint32_t layer)) {
  sm_step_forget(&history);
  for (int32_t step = 0; step < SM_STEP_WINDOW_STEPS; step++) {
    put_chunk(step * SM_STEP_SAMPLES);
    const char *fault = sm_step_invoke(&history, sm_step_window_rows[step], after_layer);
    if (fault) return fault;
    take_chunk(step * SM_STEP_SAMPLES - SM_STEP_MODEL_LAG);
  }
  return 0;
}

const char *sm_model_continue(bool afresh) {
  if (afresh) {
    sm_step_forget(&history);
    stream_steps = 0;
  }
  for (int32_t first = 0; first + SM_STEP_SAMPLES <= SM_WINDOW; first += SM_STEP_SAMPLES) {
    put_chunk(first);
    const char *fault = sm_step_invoke(&history, sm_step_stream_rows[stream_steps], 0);
    if (fault) return fault;
    if (stream_steps != SM_STEP_OPENING_STEPS) stream_steps++;
    take_chunk(first);
  }
  return 0;
}

#endif
