#include "bench.h"

#include "../core/decision.h"
#include "../core/preparation.h"
#include "../core/tensor.h"
#include "../ports/port.h"
#include "instance.h"

#define LAYERS_PER_EVENT 16
#define LABELS_FIT_WINDOW (SM_PREDICTION_BYTES <= SM_WINDOW * sizeof(float))

/* What a RUN request asks for. The last two need a streaming form. */
enum { RUN_WINDOW, RUN_BY_LAYER, START_STREAM, CONTINUE_STREAM };

typedef struct {
  uint32_t cycles, waits;
} duration;

/* In the order of a RUN reply. */
static struct {
  duration model, decision;
  uint32_t model_micros, stack_bytes, heap_bytes;
} result;

static uint32_t channels_prepared;
static bool has_result, has_stream;
static uint16_t run_sequence;

static duration layer_start, layer_times[LAYERS_PER_EVENT];
static uint32_t layers_timed, layers_sent;

/* The window has been used up by the time there are labels. */
static uint8_t *labels(void) {
  static uint8_t spare[LABELS_FIT_WINDOW ? 1 : SM_PREDICTION_BYTES];
  return LABELS_FIT_WINDOW ? (uint8_t *)SM_THE_WINDOW : spare;
}

static duration now(void) {
  uint32_t waits = sm_port_wait_cycles();
  return (duration){sm_port_cycles(), waits};
}

static duration since(duration start) {
  uint32_t cycles = sm_port_cycles();
  return (duration){cycles - start.cycles, sm_port_wait_cycles() - start.waits};
}

static bool report_window_lost(const sm_request *request) {
  sm_link_send_error(request, SM_WINDOW_LOST, "The board does not hold the window that was sent.");
  return true;
}

void sm_bench_forget(void) {
  channels_prepared = 0;
  has_result = has_stream = false;
}

bool sm_bench_load(const sm_request *request) {
  if (request->length < 4 || request->length % sizeof(float)) {
    return false;
  }
  uint32_t first = sm_read_u32(request->payload);
  uint32_t count = (request->length - 4) / sizeof(float);
  if (first > SM_WINDOW || count > SM_WINDOW - first) {
    return false;
  }
  has_result = false;
  __builtin_memcpy(SM_THE_WINDOW + first, request->payload + 4, count * sizeof(float));
  sm_link_begin_reply(request);
  sm_link_send();
  return true;
}

bool sm_bench_prepare(const sm_request *request) {
  if (request->length != 8) {
    return false;
  }
  uint32_t channel = sm_read_u32(request->payload);
  uint32_t crc = sm_read_u32(request->payload + 4);
  if (channel >= SM_CHANNELS) {
    return false;
  }
  if (channel > channels_prepared || sm_crc32(SM_THE_WINDOW, SM_WINDOW * sizeof(float)) != crc) {
    return report_window_lost(request);
  }
  if (channel == 0) {
    sm_port_reset_stack_mark();
  }
  duration start = now();
  duration spectrum = {0, 0};
  sm_scaling scaling = sm_prepare_channel(SM_THE_MODEL, SM_THE_WINDOW, channel);
  duration normalising = since(start);
  if (SM_SPECTRUM || SM_TRACKS_RATE) {
    start = now();
    sm_prepare_spectrum(SM_THE_MODEL, SM_THE_WINDOW, scaling);
    spectrum = since(start);
  }
  channels_prepared = channel + 1;
  has_result = false;
  sm_link_begin_reply(request);
  sm_link_put(&normalising, sizeof normalising);
  sm_link_put(&spectrum, sizeof spectrum);
  sm_link_send();
  return true;
}

static void send_layer_times(void) {
  sm_link_begin(SM_LAYERS, run_sequence);
  sm_link_put_u32(layers_sent);
  sm_link_put(layer_times, (layers_timed - layers_sent) * sizeof(duration));
  sm_link_send();
  layers_sent = layers_timed;
}

/* A model may have thousands of layers, so their times leave as they come, with the clock stopped. */
static void time_layer(void *context, uint32_t layer) {
  (void)context;
  (void)layer;
  layer_times[layers_timed++ - layers_sent] = since(layer_start);
  if (layers_timed - layers_sent == LAYERS_PER_EVENT) {
    send_layer_times();
  }
  layer_start = now();
}

static const char *invoke(uint8_t mode) {
#if SM_HAS_STEP
  has_stream = mode >= START_STREAM;
  if (has_stream) {
    return sm_model_continue(SM_THE_MODEL, mode == START_STREAM);
  }
#endif
  return sm_model_invoke(SM_THE_MODEL, mode == RUN_WINDOW ? 0 : time_layer, 0);
}

static const char *run_model(uint8_t mode) {
  layers_timed = layers_sent = 0;
  uint32_t start_micros = sm_port_micros();
  duration start = layer_start = now();
  const char *fault = invoke(mode);
  result.model = since(start);
  result.model_micros = sm_port_micros() - start_micros;
  if (fault) {
    return fault;
  }
  if (layers_timed > layers_sent) {
    send_layer_times();
  }
  start = now();
  const sm_tensor output = sm_model_output(SM_THE_MODEL);
  sm_decide(&output, labels());
  result.decision = since(start);
  result.stack_bytes = sm_port_stack_peak();
  result.heap_bytes = sm_port_heap_peak();
  return 0;
}

bool sm_bench_run(const sm_request *request) {
  if (request->length != 1) {
    return false;
  }
  /* Invoking may overwrite the inputs, so a repeated request gets the stored result. */
  if (!has_result || request->sequence != run_sequence) {
    bool stream_lost = SM_HAS_STEP && request->payload[0] == CONTINUE_STREAM && !has_stream;
    if (channels_prepared != SM_CHANNELS || stream_lost) {
      return report_window_lost(request);
    }
    channels_prepared = 0;
    run_sequence = request->sequence;
    const char *fault = run_model(request->payload[0]);
    if (fault) {
      sm_link_send_error(request, SM_ENGINE_FAILED, fault);
      return true;
    }
    has_result = true;
  }
  sm_link_begin_reply(request);
  sm_link_put(&result, sizeof result);
  sm_link_put_u32(layers_timed);
  sm_link_send();
  return true;
}

bool sm_bench_read(const sm_request *request) {
  if (request->length != 9) {
    return false;
  }
  uint8_t what = request->payload[0];
  uint32_t first = sm_read_u32(request->payload + 1);
  uint32_t count = sm_read_u32(request->payload + 5);
  if (what > SM_READ_VERDICTS || (what == SM_READ_SPECTRUM && !SM_SPECTRUM)) {
    return false;
  }
  bool is_input = what <= SM_READ_SPECTRUM;
  if (is_input ? channels_prepared != SM_CHANNELS : !has_result) {
    return report_window_lost(request);
  }

  const uint8_t *bytes = labels();
  uint32_t size = SM_PREDICTION_BYTES;
  if (what != SM_READ_VERDICTS) {
    sm_tensor tensor = is_input ? sm_model_input(SM_THE_MODEL, what) : sm_model_output(SM_THE_MODEL);
    bytes = tensor.data;
    size = sm_tensor_bytes(&tensor);
  }
  if (first > size || count > size - first || count > SM_MAX_PAYLOAD) {
    return false;
  }
  sm_link_begin_reply(request);
  sm_link_put(bytes + first, count);
  sm_link_send();
  return true;
}
