#include "sensor.h"

#include "../config.h"
#include "../model/signal_constants.h"
#include "../ports/port.h"
#include "sensor_facts.h"

#if SM_STREAMS

#define PROBE_MICROS 1000000u

/* The sampler alone moves `added`, and the main loop alone moves `taken`, so neither needs a lock. */
static volatile sm_sample queue[SM_QUEUE_SAMPLES];
static volatile uint32_t added, taken;
static volatile bool queueing;
static volatile uint32_t unreported_losses;
static volatile sm_sensor_state state = SM_SENSOR_UNUSED;

static void append(uint32_t raw, uint32_t red) {
  volatile sm_sample *entry = &queue[added % SM_QUEUE_SAMPLES];
  entry->raw = raw;
  entry->red = red;
  added++;
}

static void count_losses(uint32_t count) {
  if (queueing) {
    unreported_losses += count;
  }
}

static void add_sample(uint32_t raw, uint32_t red) {
  if (!queueing || SM_QUEUE_SAMPLES - (added - taken) < 2) {
    count_losses(1);
    return;
  }
  if (unreported_losses) {
    append(SM_LOST, unreported_losses);
  }
  unreported_losses = 0;
  append(raw, red);
}

#if SM_SENSOR_ANALOG

static void sample_sensor(void) {
  add_sample(sm_port_analog(), 0);
  state = SM_SENSOR_READY;
}

#else

static void sample_sensor(void) {
  static sm_max30102_driver driver;
  if (!driver.read) {
    sm_max30102_start(&driver, sm_port_i2c_read, sm_port_i2c_write);
  }
  sm_max30102_batch batch;
  const sm_max30102_status status = sm_max30102_poll(&driver, sm_port_micros(), &batch);
  const float *infrared = SM_SENSOR_SWAP_LEDS ? batch.red : batch.infrared;
  const float *red = SM_SENSOR_SWAP_LEDS ? batch.infrared : batch.red;
  for (uint32_t index = 0; index < batch.count; index++) {
    add_sample((uint32_t)infrared[index], (uint32_t)red[index]);
  }
  count_losses(batch.lost);
  if (status != SM_MAX30102_STARTING) {
    state = status == SM_MAX30102_READY ? SM_SENSOR_READY : SM_SENSOR_MISSING;
  }
}

#endif

static volatile uint32_t sampler_cycles, sampler_waits;

static void sample_and_count_cycles(void) {
  uint32_t cycles = sm_port_cycles();
  uint32_t waits = sm_port_wait_cycles();
  sample_sensor();
  sampler_waits += sm_port_wait_cycles() - waits;
  sampler_cycles += sm_port_cycles() - cycles;
}

sm_cycle_count sm_sensor_cycles(void) {
  return (sm_cycle_count){sampler_cycles, sampler_waits};
}

sm_sensor_state sm_sensor_probe(void) {
  if (state == SM_SENSOR_UNUSED) {
    state = SM_SENSOR_STARTING;
    sm_port_start_sampler(sample_and_count_cycles, SM_SENSOR_POLL_MS);
  }
  uint32_t start = sm_port_micros();
  while (state == SM_SENSOR_STARTING && sm_port_micros() - start < PROBE_MICROS) {
    sm_port_idle();
  }
  return state;
}

sm_sensor_state sm_sensor_current_state(void) {
  return state;
}

void sm_sensor_queue_samples(bool wanted) {
  queueing = false;
  unreported_losses = 0;
  taken = added;
  queueing = wanted;
}

bool sm_sensor_take(sm_sample *sample) {
  if (taken == added) {
    return false;
  }
  volatile sm_sample *entry = &queue[taken % SM_QUEUE_SAMPLES];
  sample->raw = entry->raw;
  sample->red = entry->red;
  taken++;
  return true;
}

#else

sm_sensor_state sm_sensor_probe(void) {
  return SM_SENSOR_UNUSED;
}

#endif
