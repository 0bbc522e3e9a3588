#include "../library.h"

#if SM_RATE_SUITS_MAX30102

#define ADDRESS 0x57
#define PART_ID 0x15
#define SAMPLE_MASK 0x3FFFF
#define MOST_DROPPED 31 /* where the sensor's overflow counter stops */
#define BURST 5         /* as many samples as fit the 32 B buffer of the smallest I2C libraries */

#define SAMPLE_MICROS ((uint32_t)(1000000 / SM_SENSOR_HZ))
#define RESET_MICROS 10000u
/* A sensor that has lost power for a moment still answers, but has stopped sampling. */
#define STALL_MICROS 400000u

enum {
  WRITE_POINTER = 0x04,
  OVERFLOW_COUNT = 0x05,
  READ_POINTER = 0x06,
  FIFO_DATA = 0x07,
  FIFO_CONFIG = 0x08,
  MODE = 0x09,
  SPO2_CONFIG = 0x0A,
  RED_CURRENT = 0x0C,
  INFRARED_CURRENT = 0x0D,
  PART = 0xFF
};

#define MODE_RESET 0x40
#define MODE_RED_AND_INFRARED 0x03

#if SM_MAX30102_RANGE_NA != 2048 << SM_MAX30102_RANGE_CODE
#error "SM_MAX30102_RANGE_NA must be 2048, 4096, 8192 or 16384."
#endif
#if SM_MAX30102_LED_STEPS < 1 || SM_MAX30102_LED_STEPS > 255
#error "SM_MAX30102_LED_UA must be from 200 to 51000."
#endif

static bool holds(const sm_max30102_driver *driver, uint8_t reg, uint8_t expected) {
  uint8_t value;
  return driver->read(ADDRESS, reg, &value, 1) && value == expected;
}

static bool reset(const sm_max30102_driver *driver) {
  return holds(driver, PART, PART_ID) && driver->write(ADDRESS, MODE, MODE_RESET);
}

/* Each setting is read back, because the sensor lowers a rate that it cannot keep without saying so. */
static bool configure(const sm_max30102_driver *driver) {
  static const struct {
    uint8_t reg, value;
  } settings[] = {
      {FIFO_CONFIG, SM_MAX30102_FIFO},
      {SPO2_CONFIG, SM_MAX30102_SAMPLING},
      {RED_CURRENT, SM_MAX30102_LED_STEPS},
      {INFRARED_CURRENT, SM_MAX30102_LED_STEPS},
      {WRITE_POINTER, 0},
      {OVERFLOW_COUNT, 0},
      {READ_POINTER, 0},
      {MODE, MODE_RED_AND_INFRARED},
  };
  for (uint32_t index = 0; index < sizeof settings / sizeof *settings; index++) {
    const uint8_t reg = settings[index].reg;
    const uint8_t value = settings[index].value;
    if (!driver->write(ADDRESS, reg, value) || !holds(driver, reg, value)) {
      return false;
    }
  }
  return holds(driver, SPO2_CONFIG, SM_MAX30102_SAMPLING);
}

/* Resetting and configuring take a poll each, so that no poll waits. */
static void bring_up(sm_max30102_driver *driver, uint32_t now) {
  if (!driver->was_reset) {
    driver->was_reset = reset(driver);
    driver->waiting_since = now;
    if (!driver->was_reset) {
      driver->status = SM_MAX30102_MISSING;
    }
  } else if (now - driver->waiting_since >= RESET_MICROS) {
    driver->status = configure(driver) ? SM_MAX30102_READY : SM_MAX30102_MISSING;
    driver->was_reset = false;
    driver->looked_empty = false;
  }
}

/* Returns how many samples the clock says have been taken since the last that is accounted for. */
static uint32_t samples_due(const sm_max30102_driver *driver, uint32_t now) {
  return (now - driver->accounted_micros) / SAMPLE_MICROS;
}

/* The newest sample is less than a period old. Holding its time to that follows the sensor's own clock, and keeps
   the part of a period that a count by our clock would otherwise drop each time. */
static void account_for(sm_max30102_driver *driver, uint32_t count, uint32_t now) {
  const uint32_t due = samples_due(driver, now);
  if (count > due) {
    driver->accounted_micros = now;
  } else if (count < due) {
    driver->accounted_micros = now - (SAMPLE_MICROS - 1);
  } else {
    driver->accounted_micros += count * SAMPLE_MICROS;
  }
}

static float counts(const uint8_t *bytes) {
  return (float)(((uint32_t)bytes[0] << 16 | (uint32_t)bytes[1] << 8 | bytes[2]) & SAMPLE_MASK);
}

static bool read_samples(const sm_max30102_driver *driver, uint32_t waiting, sm_max30102_batch *batch) {
  while (batch->count < waiting) {
    uint8_t bytes[BURST][2][3];
    const uint32_t count = waiting - batch->count < BURST ? waiting - batch->count : BURST;
    if (!driver->read(ADDRESS, FIFO_DATA, (uint8_t *)bytes, count * sizeof bytes[0])) {
      return false;
    }
    for (uint32_t index = 0; index < count; index++) {
      batch->red[batch->count] = counts(bytes[index][0]);
      batch->infrared[batch->count] = counts(bytes[index][1]);
      batch->count++;
    }
  }
  return true;
}

/* Equal pointers may also mean exactly full, which the overflow counter shows one sample later. */
static bool may_still_be_sampling(sm_max30102_driver *driver, uint32_t now) {
  if (!driver->looked_empty) {
    driver->looked_empty = true;
    driver->waiting_since = now;
  }
  return now - driver->waiting_since < STALL_MICROS;
}

static bool empty_fifo(sm_max30102_driver *driver, uint32_t now, sm_max30102_batch *batch) {
  struct {
    uint8_t write, dropped, read;
  } pointers;
  if (!driver->read(ADDRESS, WRITE_POINTER, (uint8_t *)&pointers, sizeof pointers)) {
    return false;
  }
  const uint32_t apart = (uint32_t)(pointers.write - pointers.read) % SM_MAX30102_DEPTH;
  const uint32_t dropped = apart ? 0 : pointers.dropped % SM_MAX30102_DEPTH;
  const uint32_t waiting = dropped ? SM_MAX30102_DEPTH : apart;
  if (!waiting) {
    return may_still_be_sampling(driver, now);
  }
  driver->looked_empty = false;
  const uint32_t due = samples_due(driver, now);
  if (!read_samples(driver, waiting, batch)) {
    /* The rest are counted by the clock, with the time that the sensor is away. */
    driver->accounted_micros += (batch->count < due ? batch->count : due) * SAMPLE_MICROS;
    return false;
  }
  batch->lost = dropped == MOST_DROPPED && due > waiting + dropped ? due - waiting : dropped;
  account_for(driver, batch->count + batch->lost, now);
  return true;
}

void sm_max30102_start(sm_max30102_driver *driver, sm_i2c_read read, sm_i2c_write write) {
  *driver = (sm_max30102_driver){.read = read, .write = write, .status = SM_MAX30102_STARTING};
}

sm_max30102_status sm_max30102_poll(sm_max30102_driver *driver, uint32_t now_micros, sm_max30102_batch *batch) {
  batch->count = 0;
  batch->lost = 0;
  if (driver->status == SM_MAX30102_READY) {
    if (!empty_fifo(driver, now_micros, batch)) {
      driver->status = SM_MAX30102_MISSING;
    }
    return driver->status;
  }
  if (driver->status == SM_MAX30102_STARTING) {
    driver->accounted_micros = now_micros;
  }
  batch->lost = samples_due(driver, now_micros);
  account_for(driver, batch->lost, now_micros);
  bring_up(driver, now_micros);
  return driver->status;
}

#endif
