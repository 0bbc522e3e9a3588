#include "sensor.h"

#include "../ports/port.h"
#include "imu.h"

#if SM_STREAMS

#define SAMPLE_MICROS (1000000 / SM_SENSOR_HZ)
#define PROBE_MICROS 3000000u
/* A sensor that was polled this recently has nothing old in its FIFO, and need not be set up again. */
#define FRESH_MICROS 20000u

/* The sampler alone moves `added`, and the main loop alone moves `taken`, so neither needs a lock. */
static volatile sm_sample queue[SM_QUEUE_SAMPLES];
static volatile uint32_t added, taken;
static volatile bool queueing;
static volatile uint32_t unreported_losses;
static volatile sm_sensor_state state = SM_SENSOR_UNUSED;
static volatile uint32_t polled_micros;
static volatile bool just_woken;

static void append(const sm_sample *sample) {
  queue[added % SM_QUEUE_SAMPLES] = *sample;
  added++;
}

static void count_losses(uint32_t count) {
  if (queueing) {
    unreported_losses += count;
  }
}

static void add_sample(const sm_sample *sample) {
  if (!queueing || SM_QUEUE_SAMPLES - (added - taken) < 2) {
    count_losses(1);
    return;
  }
  if (unreported_losses) {
    append(&(sm_sample){.counts = {SM_LOST, unreported_losses}});
  }
  unreported_losses = 0;
  append(sample);
}

#if SM_SENSOR_ANALOG

#define ANALOG_PINS (SM_WIDE_SAMPLES ? SM_COUNT_COLUMNS : 1)
#define JITTER_MICROS (SAMPLE_MICROS / 4)

/* A pin has no FIFO, so each turn that the sampler missed is a lost sample. */
static void count_missed_turns(void) {
  static uint32_t due_micros;
  const uint32_t now = sm_port_micros();
  const uint32_t late = just_woken || (int32_t)(now - due_micros) < 0 ? 0 : now - due_micros;
  const uint32_t missed = (late + JITTER_MICROS) / SAMPLE_MICROS;
  count_losses(missed);
  /* A call that is about on time resets the schedule, or a small difference of two clocks would add up to a loss. */
  const bool is_on_time = late < missed * SAMPLE_MICROS + JITTER_MICROS;
  due_micros = is_on_time ? now + SAMPLE_MICROS : due_micros + (missed + 1) * SAMPLE_MICROS;
}

static void sample_sensor(void) {
  count_missed_turns();
  sm_sample sample = {0};
  for (uint32_t pin = 0; pin < ANALOG_PINS; pin++) {
    sample.counts[pin] = sm_port_analog(pin);
  }
  add_sample(&sample);
  state = SM_SENSOR_READY;
}

#elif SM_READS_MAX30102

static sm_max30102_driver driver;
static sm_max30102_status pulse_status;

static sm_sample pulse_sample(const sm_max30102_batch *batch, uint32_t index) {
  const float *infrared = SM_SENSOR_SWAP_LEDS ? batch->red : batch->infrared;
  const float *red = SM_SENSOR_SWAP_LEDS ? batch->infrared : batch->red;
  return (sm_sample){.counts = {(uint32_t)infrared[index], (uint32_t)red[index]}};
}

#if SM_READS_IMU

static bool imu_runs;

/* Returns whether there is motion for the pulse samples that now wait. If not, the two start together from here. */
static bool collect_motion(void) {
  if (imu_runs && pulse_status == SM_MAX30102_READY && sm_imu_collect()) {
    return true;
  }
  imu_runs = sm_imu_start();
  return false;
}

/* The pulse sensor's clock sets the pace. A sample that lacks its motion is lost. */
static void add_batch(const sm_max30102_batch *batch, bool has_motion) {
  for (uint32_t index = 0; index < batch->count; index++) {
    sm_sample sample = pulse_sample(batch, index);
    if (has_motion && sm_imu_take(sample.motion)) {
      add_sample(&sample);
    } else {
      count_losses(1);
    }
  }
  if (has_motion && batch->count) {
    sm_imu_skip(batch->lost);
    sm_imu_follow_clock();
  }
}

#else

static const bool imu_runs = true;

static bool collect_motion(void) {
  return false;
}

static void add_batch(const sm_max30102_batch *batch, bool has_motion) {
  (void)has_motion;
  for (uint32_t index = 0; index < batch->count; index++) {
    const sm_sample sample = pulse_sample(batch, index);
    add_sample(&sample);
  }
}

#endif

static void sample_sensor(void) {
  if (just_woken && state == SM_SENSOR_STARTING) {
    sm_max30102_start(&driver, sm_port_i2c_read, sm_port_i2c_write);
    pulse_status = SM_MAX30102_STARTING;
  }
  const bool has_motion = collect_motion();
  sm_max30102_batch batch;
  pulse_status = sm_max30102_poll(&driver, sm_port_micros(), &batch);
  add_batch(&batch, has_motion);
  count_losses(batch.lost);
  if (pulse_status != SM_MAX30102_STARTING) {
    state = pulse_status == SM_MAX30102_READY && imu_runs ? SM_SENSOR_READY : SM_SENSOR_MISSING;
  }
}

#else

static void sample_sensor(void) {
  static uint32_t accounted_micros; /* samples up to here have been queued or counted as lost */
  if (state == SM_SENSOR_READY && sm_imu_collect()) {
    while (sm_imu_is_due()) {
      sm_sample sample = {0};
      if (sm_imu_take(sample.motion)) {
        add_sample(&sample);
      } else {
        count_losses(1);
      }
      accounted_micros = sm_port_micros();
    }
    return;
  }
  const bool answers = sm_imu_start();
  if (state == SM_SENSOR_STARTING) {
    accounted_micros = sm_port_micros();
  }
  const uint32_t due = (sm_port_micros() - accounted_micros) / SAMPLE_MICROS;
  count_losses(due);
  accounted_micros += due * SAMPLE_MICROS;
  state = answers ? SM_SENSOR_READY : SM_SENSOR_MISSING;
}

#endif

static volatile uint32_t sampler_cycles, sampler_waits;

static void sample_and_count_cycles(void) {
  uint32_t cycles = sm_port_cycles();
  uint32_t waits = sm_port_wait_cycles();
  sample_sensor();
  just_woken = false;
  polled_micros = sm_port_micros();
  sampler_waits += sm_port_wait_cycles() - waits;
  sampler_cycles += sm_port_cycles() - cycles;
}

sm_cycle_count sm_sensor_cycles(void) {
  return (sm_cycle_count){sampler_cycles, sampler_waits};
}

static void wake_sampler(void) {
  if (state == SM_SENSOR_UNUSED || sm_port_micros() - polled_micros > FRESH_MICROS) {
    state = SM_SENSOR_STARTING;
  }
  just_woken = true;
  sm_port_start_sampler(sample_and_count_cycles, SM_SENSOR_POLL_MS);
}

sm_sensor_state sm_sensor_probe(void) {
  if (queueing) {
    return state;
  }
  wake_sampler();
  const uint32_t start = sm_port_micros();
  while (state == SM_SENSOR_STARTING && sm_port_micros() - start < PROBE_MICROS) {
    sm_port_idle();
  }
  sm_port_stop_sampler();
  return state;
}

sm_sensor_state sm_sensor_current_state(void) {
  return state;
}

void sm_sensor_queue_samples(bool wanted) {
  sm_port_stop_sampler();
  queueing = false;
  unreported_losses = 0;
  taken = added;
  if (wanted) {
    sm_sensor_probe();
    queueing = true;
    wake_sampler();
  }
}

bool sm_sensor_take(sm_sample *sample) {
  if (taken == added) {
    return false;
  }
  *sample = queue[taken % SM_QUEUE_SAMPLES];
  taken++;
  return true;
}

float sm_sample_column(const sm_sample *sample, uint32_t column) {
#if !SM_READS_IMU
  return (float)sample->counts[column];
#elif !SM_COUNT_COLUMNS
  return sm_imu_value(sample->motion, column);
#else
  const bool is_count = column < SM_COUNT_COLUMNS;
  return is_count ? (float)sample->counts[column] : sm_imu_value(sample->motion, column - SM_COUNT_COLUMNS);
#endif
}

#else

sm_sensor_state sm_sensor_probe(void) {
  return SM_SENSOR_UNUSED;
}

#endif
