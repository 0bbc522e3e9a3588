// Offers the Heart Rate Service through ArduinoBLE.
#include "../config.h"

#if SM_BLE

#include <ArduinoBLE.h>

#include "bluetooth.h"

namespace {

constexpr uint16_t kHeartRateSensorAppearance = 0x0340;

BLEService service("180D");
// The specification forbids reading it, so nobody can get a stale rate.
BLECharacteristic measurement("2A37", BLENotify, SM_BLUETOOTH_BYTES);

}  // namespace

bool sm_bluetooth_start(const char *name) {
  if (!BLE.begin()) {
    return false;
  }
  BLE.setLocalName(name);
  BLE.setDeviceName(name);
  BLE.setAppearance(kHeartRateSensorAppearance);
  service.addCharacteristic(measurement);
  BLE.addService(service);
  BLE.setAdvertisedService(service);
  return BLE.advertise();
}

void sm_bluetooth_poll(void) {
  BLE.poll();
}

void sm_bluetooth_notify(const uint8_t *bytes, uint32_t count) {
  measurement.writeValue(bytes, static_cast<int>(count));
}

#endif
