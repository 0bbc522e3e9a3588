/* Answers the host's requests, and works alone when there is no host. */
#include "firmware.h"

#include "../config.h"
#include "../ports/port.h"
#include "alone.h"
#include "bench.h"
#include "heart_rate_service.h"
#include "imu.h"
#include "instance.h"
#include "link.h"
#include "sensor.h"
#include "sensor_facts.h"
#include "stream.h"
#include "stream_events.h"

#define FIRST_PATIENCE_MICROS 1000000u
#define PATIENCE_MICROS 10000000u

static bool alone;
static uint32_t last_request_micros;
static uint32_t patience_micros = FIRST_PATIENCE_MICROS;

/* A host names the newest version that it speaks. One written for version 1 names none, and refuses any other. */
static uint8_t shared_version(const sm_request *request) {
  uint8_t offered = request->length && request->payload[0] ? request->payload[0] : 1;
  return offered < SM_PROTOCOL_VERSION ? offered : SM_PROTOCOL_VERSION;
}

static bool send_identity(const sm_request *request) {
  sm_board board = sm_port_board();
  const sm_engine *engine = &SM_THE_MODEL->engine;
  const char *fault = SM_THE_MODEL->fault;
  sm_link_begin_reply(request);
  sm_link_put_u8(shared_version(request));
  sm_link_put_u8(board.emulated);
  sm_link_put_u8(board.instruction_cache);
  sm_link_put_u8(fault ? SM_INT8 : sm_engine_input(engine, 0).dtype);
  sm_link_put_u8(fault || !SM_SPECTRUM ? SM_INT8 : sm_engine_input(engine, 1).dtype);
  sm_link_put_u32(board.clock_hz);
  sm_link_put_u32(board.flash_bytes);
  sm_link_put_u32(board.static_ram_bytes);
  sm_link_put_u32(fault ? 0 : sm_engine_arena_bytes(engine));
  sm_link_put_text(SM_MODEL_HASH);
  sm_link_put_text(SM_MODEL_NAME);
  sm_link_put_text(SM_ENGINE_TFLM ? "tflm" : "native");
  sm_link_put_text(board.name);
  sm_link_put_text(SM_SENSOR_NAME);
  sm_link_put_text(fault ? fault : "");
  if (shared_version(request) >= 2) {
    sm_link_put_text(SM_ENGINE_TFLM && !SM_TFLM_TUNED ? "stock" : "tuned");
  }
  if (shared_version(request) >= 3) {
    sm_link_put_text(board.lacks ? board.lacks : "");
    sm_link_put_text(sm_heart_rate_service_state());
  }
  sm_link_send();
  return true;
}

static bool reply_with(const sm_request *request, const void *payload, uint32_t length) {
  sm_link_begin_reply(request);
  sm_link_put(payload, length);
  sm_link_send();
  return true;
}

static bool send_sensor_state(const sm_request *request) {
  const uint8_t state = sm_sensor_probe();
  sm_link_begin_reply(request);
  sm_link_put_u8(state);
#if SM_STREAMS && SM_READS_IMU
  sm_link_put_text(sm_imu_name());
#endif
  sm_link_send();
  return true;
}

#if SM_STREAMS
static bool start_stream(const sm_request *request) {
  if (SM_WIDE_SAMPLES && shared_version(request) < 3) {
    return false;
  }
  sm_bench_forget();
  sm_units units = sm_stream_own_units();
  if (request->length == 1 + sizeof units) {
    __builtin_memcpy(&units, request->payload + 1, sizeof units);
  }
  sm_stream_to_host(request->sequence, shared_version(request), units);
  const struct {
    sm_units units;
    float lowest; /* from version 3: the fewest counts that are a signal */
  } reply = {units, SM_SENSOR_FACTS.lowest};
  const uint32_t older_length = shared_version(request) == 2 ? sizeof units : 0;
  return reply_with(request, &reply, shared_version(request) >= 3 ? sizeof reply : older_length);
}
#endif

static bool use_model(const sm_request *request) {
  if (SM_THE_MODEL->fault) {
    sm_link_send_error(request, SM_ENGINE_FAILED, SM_THE_MODEL->fault);
    return true;
  }
#if SM_STREAMS
  if (request->kind == SM_START) {
    return start_stream(request);
  }
#endif
  sm_stream_stop();
  switch (request->kind) {
    case SM_LOAD:
      return sm_bench_load(request);
    case SM_PREPARE:
      return sm_bench_prepare(request);
    case SM_RUN:
      return sm_bench_run(request);
    case SM_READ:
      return sm_bench_read(request);
    default:
      return false;
  }
}

static bool answer(const sm_request *request) {
  switch (request->kind) {
    case SM_HELLO:
      sm_stream_stop();
      return send_identity(request);
    case SM_ECHO:
      return reply_with(request, request->payload, request->length);
    case SM_SENSOR:
      return send_sensor_state(request);
    case SM_KEEP_ALIVE:
      return true;
    default:
      return use_model(request);
  }
}

void sm_firmware_start(void) {
  sm_port_start();
  sm_model_start(SM_THE_MODEL);
  sm_heart_rate_service_start();
  last_request_micros = sm_port_micros();
}

void sm_firmware_poll(void) {
  sm_request request;
  bool asked = false;
  while (sm_link_receive(&request)) {
    if (alone) {
      sm_stream_stop();
      sm_port_led(SM_LED_OFF);
    }
    alone = false;
    asked = true;
    if (!answer(&request)) {
      sm_link_send_error(&request, SM_BAD_REQUEST, "The firmware cannot use this request.");
    }
  }
  if (asked) {
    last_request_micros = sm_port_micros();
    patience_micros = PATIENCE_MICROS;
  } else if (!alone && sm_port_micros() - last_request_micros > patience_micros) {
    alone = true;
    sm_bench_forget();
    sm_alone_start();
  }
  if (alone) {
    sm_alone_poll();
  }
  sm_heart_rate_service_poll();
  if (!sm_stream_poll()) {
    sm_port_idle();
  }
}
