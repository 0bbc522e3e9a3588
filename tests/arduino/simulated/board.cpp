// Lets board.py run a sketch on the simulated Arduino.
#include <ArduinoBLE.h>
#include <Wire.h>

#include "sketch.ino"
#include "src/ports/port.h"

#define EXPORTED extern "C" __attribute__((visibility("default")))

EXPORTED void start() {
  setup();
}

EXPORTED void receive(const uint8_t *bytes, size_t count) {
  Serial.incoming.insert(Serial.incoming.end(), bytes, bytes + count);
}

// Returns the number of bytes that the sketch has sent meanwhile.
EXPORTED size_t run(uint64_t micros, size_t until_sent) {
  const uint64_t end = simulated::now_micros + micros;
  Serial.outgoing.clear();
  while (simulated::now_micros < end && Serial.outgoing.size() < until_sent) {
    loop();
  }
  return Serial.outgoing.size();
}

EXPORTED const void *sent() {
  return Serial.outgoing.data();
}

// Lets time pass with no code running, as in one long layer.
EXPORTED uint64_t stall(uint64_t micros) {
  return simulated::now_micros += micros;
}

EXPORTED size_t samples_dropped() {
  return Wire.sensor.dropped;
}

EXPORTED const char *radio_log() {
  return bluetooth_log.c_str();
}

// A motion sensor that lies still, in place of Arduino's libraries for the real ones.
static uint64_t motion_read_micros;
static const uint64_t kMotionMicros = 10000;

sm_imu_chip sm_port_imu_start(void) {
  motion_read_micros = simulated::now_micros;
  return {"still", 100};
}

bool sm_port_imu_backlog(sm_imu_backlog *backlog) {
  *backlog = {static_cast<uint32_t>((simulated::now_micros - motion_read_micros) / kMotionMicros), false};
  return true;
}

bool sm_port_imu_read(float (*samples)[SM_IMU_AXES], uint32_t count) {
  for (uint32_t index = 0; index < count * SM_IMU_AXES; index++) {
    samples[index / SM_IMU_AXES][index % SM_IMU_AXES] = index % SM_IMU_AXES == 2 ? 1 : 0;
  }
  motion_read_micros += count * kMotionMicros;
  return true;
}
