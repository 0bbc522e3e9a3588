#include "max30102.h"

#include "../library.h"
#include "../ports/port.h"

#define ADDRESS 0x57
#define PART_ID 0x15
#define FIFO_DEPTH 32
#define SAMPLE_MASK 0x3FFFF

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
#define CURRENT_6_2_MA 31

static bool holds(uint8_t reg, uint8_t expected) {
  uint8_t value;
  return sm_port_i2c_read(ADDRESS, reg, &value, 1) && value == expected;
}

/* Read back, because the sensor lowers a rate that it cannot keep without saying so. */
static bool set(uint8_t reg, uint8_t value) {
  return sm_port_i2c_write(ADDRESS, reg, value) && holds(reg, value);
}

bool sm_max30102_reset(void) {
  return holds(PART, PART_ID) && sm_port_i2c_write(ADDRESS, MODE, MODE_RESET);
}

bool sm_max30102_configure(void) {
  const uint8_t sampling = SM_MAX30102_SAMPLING;
  return set(FIFO_CONFIG, SM_MAX30102_FIFO) && set(SPO2_CONFIG, sampling) && set(RED_CURRENT, CURRENT_6_2_MA) &&
         set(INFRARED_CURRENT, CURRENT_6_2_MA) && set(WRITE_POINTER, 0) && set(OVERFLOW_COUNT, 0) &&
         set(READ_POINTER, 0) && set(MODE, MODE_RED_AND_INFRARED) && holds(SPO2_CONFIG, sampling);
}

bool sm_max30102_read_backlog(sm_max30102_backlog *backlog) {
  struct {
    uint8_t write, dropped, read;
  } pointers;
  if (!sm_port_i2c_read(ADDRESS, WRITE_POINTER, (uint8_t *)&pointers, sizeof pointers)) {
    return false;
  }
  uint32_t apart = (uint32_t)(pointers.write - pointers.read) % FIFO_DEPTH;
  backlog->dropped = apart ? 0 : pointers.dropped % FIFO_DEPTH;
  backlog->waiting = backlog->dropped ? FIFO_DEPTH : apart;
  return true;
}

static uint32_t counts(const uint8_t *bytes) {
  return (uint32_t)(bytes[0] << 16 | bytes[1] << 8 | bytes[2]) & SAMPLE_MASK;
}

bool sm_max30102_read_samples(uint32_t (*samples)[2], uint32_t count) {
  uint8_t bytes[SM_MAX30102_BURST][2][3];
  if (!sm_port_i2c_read(ADDRESS, FIFO_DATA, (uint8_t *)bytes, count * sizeof bytes[0])) {
    return false;
  }
  for (uint32_t index = 0; index < count; index++) {
    for (int led = 0; led < 2; led++) {
      samples[index][led] = counts(bytes[index][led]);
    }
  }
  return true;
}
