// Firmware with the model that `smolk export` wrote into src/model/.
//
// Board: "Arduino Nano 33 BLE" from "Arduino Mbed OS Nano Boards". Library: "Chirale_TensorFLowLite", unless
// the engine is `native`. sketch.yaml has the versions, and the options.h tab chooses the engine and the sensor.
// For another 32-bit board or core, choose the `native` engine.

#include "src/firmware/firmware.h"

void setup() {
  sm_firmware_start();
}

void loop() {
  sm_firmware_poll();
}
