// The part of a port that Arduino's common API gives on every core: the serial port, the clock, I2C and analog pins.
#include "arduino_api.h"

#include <Arduino.h>
#include <Wire.h>
#ifdef USE_TINYUSB
#include <Adafruit_TinyUSB.h>  // on Adafruit's and Seeed's nRF52 cores, Serial is in this library
#endif

#include "port.h"

namespace {

constexpr uint32_t kI2cHz = 400000;
constexpr uint32_t kUsbPacketBytes = 64;

}  // namespace

void sm_arduino_start() {
  Serial.begin(115200);
  Wire.begin();
  Wire.setClock(kI2cHz);
  analogReadResolution(12);
}

uint32_t sm_port_read(uint8_t *bytes, uint32_t capacity) {
  uint32_t count = 0;
  while (count < capacity && Serial.available() > 0) {
    bytes[count++] = static_cast<uint8_t>(Serial.read());
  }
  return count;
}

void sm_port_write(const uint8_t *bytes, uint32_t count) {
  // A host may hold back a transfer that ends on a full packet until more arrives, so end on a short one.
  const uint32_t last = count > 0 && count % kUsbPacketBytes == 0 ? 1 : 0;
  Serial.write(bytes, count - last);
  if (last) {
    Serial.write(bytes + count - last, last);
  }
}

uint32_t sm_port_micros(void) {
  return micros();
}

uint32_t sm_port_wait_cycles(void) {
  return 0;
}

bool sm_port_i2c_write(uint8_t device, uint8_t reg, uint8_t value) {
  Wire.beginTransmission(device);
  Wire.write(reg);
  Wire.write(value);
  return Wire.endTransmission(true) == 0;
}

bool sm_port_i2c_read(uint8_t device, uint8_t reg, uint8_t *bytes, uint32_t count) {
  Wire.beginTransmission(device);
  Wire.write(reg);
  if (Wire.endTransmission(false) != 0) {
    return false;
  }
  // Whatever came must be taken, or it would head the next read.
  const uint32_t received = Wire.requestFrom(device, static_cast<size_t>(count));
  for (uint32_t index = 0; index < received; ++index) {
    bytes[index] = static_cast<uint8_t>(Wire.read());
  }
  return received == count;
}

uint16_t sm_port_analog(uint32_t input) {
  return static_cast<uint16_t>(analogRead(static_cast<uint8_t>(A0 + input)));
}
