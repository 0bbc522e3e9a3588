#include "imu.h"

#include "../core/float_math.h"
#include "sensor_facts.h"

#if SM_STREAMS && SM_READS_IMU

/* Both chips give 16 bits over these ranges, so samples are kept as such counts. */
#define G_PER_COUNT (4.0f / 32768)
#define DEGREES_PER_COUNT (2000.0f / 32768)
#define RING_SAMPLES 64
#define STALL_MICROS 500000u

/* These are in the chip's samples. The newest samples of two sensors can be one apart in time, so the stream stays a
   little behind the chip's newest. Up to MOST_AHEAD beyond it, that sample is held. */
#define LAG 1.5f
#define MOST_AHEAD 3.0f
#define MOST_ERROR 6.0f
/* How the step and the learnt difference of the clocks respond to an error in the lag. They settle in a second. */
#define STEP_GAIN 0.03f
#define DRIFT_GAIN 0.0015f

static sm_imu_chip chip;
static bool answers;
static int16_t ring[RING_SAMPLES][SM_IMU_AXES];
static uint32_t newest, unbroken; /* the newest sample's number, and how many up to it are in the ring without a gap */
static uint32_t collected_micros; /* when samples last came */
static bool has_news;
static float behind; /* from the stream's last sample to the chip's newest */
static float step;   /* from one of the stream's samples to the next */
static float drift;  /* the share by which the chip is faster than its data sheet and the other sensor suggest */

static float unit_of(uint32_t axis) {
  return axis < 3 ? G_PER_COUNT : DEGREES_PER_COUNT;
}

static float nominal_step(void) {
  return (float)chip.rate_hz / SM_SENSOR_HZ;
}

bool sm_imu_start(void) {
  chip = sm_port_imu_start();
  answers = chip.rate_hz > 0;
  collected_micros = sm_port_micros();
  newest = unbroken = 0;
  drift = 0;
  step = nominal_step();
  behind = SM_READS_MAX30102 ? LAG : step - 1;
  return answers;
}

const char *sm_imu_name(void) {
  return answers ? chip.name : "";
}

static void append(const float *sample) {
  /* The first sample also stands for the time before it. */
  const uint32_t copies = newest || unbroken ? 1 : RING_SAMPLES;
  for (uint32_t copy = 0; copy < copies; copy++) {
    int16_t *entry = ring[++newest % RING_SAMPLES];
    for (uint32_t axis = 0; axis < SM_IMU_AXES; axis++) {
      entry[axis] = (int16_t)sm_clamp(sm_round(sample[axis] / unit_of(axis)), INT16_MIN, INT16_MAX);
    }
    unbroken += unbroken < RING_SAMPLES;
  }
  behind++;
}

/* A chip does not count what it overwrites, so the clock does. */
static void leave_gap(uint32_t micros, uint32_t waiting) {
  const uint32_t due = (uint32_t)sm_round((float)micros * 1e-6f * (float)chip.rate_hz * (1 + drift));
  const uint32_t lost = due > waiting ? due - waiting : 1;
  newest += lost;
  behind += (float)lost;
  unbroken = 0;
}

static bool empty_fifo(void) {
  const uint32_t now = sm_port_micros();
  sm_imu_backlog backlog;
  if (!sm_port_imu_backlog(&backlog)) {
    return false;
  }
  has_news = backlog.waiting > 0;
  if (!has_news) {
    return now - collected_micros < STALL_MICROS;
  }
  if (backlog.overflowed) {
    leave_gap(now - collected_micros, backlog.waiting);
  }
  collected_micros = now;
  while (backlog.waiting) {
    float samples[SM_IMU_BURST][SM_IMU_AXES];
    const uint32_t count = backlog.waiting < SM_IMU_BURST ? backlog.waiting : SM_IMU_BURST;
    if (!sm_port_imu_read(samples, count)) {
      return false;
    }
    for (uint32_t index = 0; index < count; index++) {
      append(samples[index]);
    }
    backlog.waiting -= count;
  }
  return true;
}

bool sm_imu_collect(void) {
  answers = empty_fifo();
  return answers;
}

bool sm_imu_is_due(void) {
  return behind >= step;
}

bool sm_imu_take(int16_t *motion) {
  behind -= step;
  const float place = behind > 0 ? behind : 0;
  if (behind < -MOST_AHEAD || place + 1 > (float)unbroken) {
    return false;
  }
  const uint32_t whole = (uint32_t)place;
  const float share = place - (float)whole;
  const int16_t *later = ring[(newest - whole) % RING_SAMPLES];
  const int16_t *earlier = ring[(newest - whole - 1) % RING_SAMPLES];
  for (uint32_t axis = 0; axis < SM_IMU_AXES; axis++) {
    motion[axis] = (int16_t)(later[axis] + sm_round(share * (float)(earlier[axis] - later[axis])));
  }
  return true;
}

void sm_imu_skip(uint32_t count) {
  behind -= (float)count * step;
}

/* Both FIFOs have just been emptied, so what is left over shows how the clocks differ. A PI loop takes it up. */
void sm_imu_follow_clock(void) {
  const float error = behind - LAG;
  if (!has_news) {
    return;
  }
  if (error > MOST_ERROR || error < -MOST_ERROR) {
    behind = LAG;
    return;
  }
  drift += DRIFT_GAIN * error;
  step = nominal_step() * (1 + drift + STEP_GAIN * error);
}

float sm_imu_value(const int16_t *motion, uint32_t axis) {
  return motion[axis] * unit_of(axis);
}

#endif
