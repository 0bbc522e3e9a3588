#include "sensor.h"

#include "../config.h"
#include "../model/signal_constants.h"
#include "../ports/port.h"
#include "max30102.h"
#include "sensor_facts.h"

#if SM_STREAMS

#define SAMPLE_MICROS (1000000 / SM_SENSOR_HZ)
/* A sensor that has lost power for a moment still answers, but has stopped sampling. */
#define STALL_MICROS 500000u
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

static uint32_t accounted_micros; /* samples up to here have been queued or counted as lost */

static void count_losses_by_clock(uint32_t now) {
  uint32_t due = (now - accounted_micros) / SAMPLE_MICROS;
  count_losses(due);
  accounted_micros += due * SAMPLE_MICROS;
}

static bool empty_fifo(uint32_t now) {
  sm_max30102_backlog backlog;
  if (!sm_max30102_read_backlog(&backlog)) {
    return false;
  }
  uint32_t due = (now - accounted_micros) / SAMPLE_MICROS;
  if (!backlog.waiting && !backlog.dropped) {
    /* Equal pointers may also mean exactly full; the overflow count settles that on the next call. */
    return now - accounted_micros < STALL_MICROS;
  }
  for (uint32_t left = backlog.waiting, count; left; left -= count) {
    uint32_t samples[SM_MAX30102_BURST][2];
    count = left < SM_MAX30102_BURST ? left : SM_MAX30102_BURST;
    if (!sm_max30102_read_samples(samples, count)) {
      return false;
    }
    for (uint32_t index = 0; index < count; index++) {
      add_sample(samples[index][!SM_SENSOR_SWAP_LEDS], samples[index][SM_SENSOR_SWAP_LEDS]);
    }
    accounted_micros += count * SAMPLE_MICROS;
  }
  bool count_saturated = backlog.dropped == SM_MAX30102_MOST_DROPPED && due > backlog.waiting + backlog.dropped;
  count_losses(count_saturated ? due - backlog.waiting : backlog.dropped);
  accounted_micros = now;
  return true;
}

static void sample_sensor(void) {
  static bool was_reset;
  uint32_t now = sm_port_micros();
  if (state == SM_SENSOR_READY) {
    if (!empty_fifo(now)) {
      state = SM_SENSOR_MISSING;
    }
    return;
  }
  if (state == SM_SENSOR_STARTING || (int32_t)(now - accounted_micros) < 0) {
    accounted_micros = now;
  }
  count_losses_by_clock(now);
  /* Resetting and configuring take a call each, so that the sampler never waits. */
  if (was_reset) {
    state = sm_max30102_configure() ? SM_SENSOR_READY : SM_SENSOR_MISSING;
    was_reset = false;
  } else {
    was_reset = sm_max30102_reset();
    if (!was_reset) {
      state = SM_SENSOR_MISSING;
    }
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
