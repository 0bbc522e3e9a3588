// Enough of ArduinoBLE to note what a sketch offers and sends, a line for each.
#pragma once
#include "Arduino.h"

enum { BLERead = 0x02, BLENotify = 0x10 };

inline std::string bluetooth_log;

struct BLECharacteristic {
  BLECharacteristic(const char *uuid, int properties, int size) : uuid(uuid), properties(properties), size(size) {}
  void writeValue(const uint8_t *bytes, int count) {
    bluetooth_log += "notify " + std::to_string(simulated::now_micros);
    for (int index = 0; index < count && index < size; index++) {
      bluetooth_log += " " + std::to_string(bytes[index]);
    }
    bluetooth_log += "\n";
  }
  std::string uuid;
  int properties, size;
};

struct BLEService {
  BLEService(const char *uuid) : uuid(uuid) {}
  void addCharacteristic(const BLECharacteristic &added) {
    contents += " " + added.uuid + " " + std::to_string(added.properties);
  }
  std::string uuid, contents;
};

inline struct SimulatedRadio {
  const char *name;
  std::string advertised;

  int begin() {
    return !simulated::setting("RADIO_FAILS", 0);
  }
  void setLocalName(const char *wanted) {
    name = wanted;
  }
  void setDeviceName(const char *) {}
  void setAppearance(uint16_t) {}
  void addService(const BLEService &service) {
    bluetooth_log += "service " + service.uuid + service.contents + "\n";
  }
  void setAdvertisedService(const BLEService &service) {
    advertised = service.uuid;
  }
  int advertise() {
    bluetooth_log += "advertise " + advertised + " " + name + "\n";
    return 1;
  }
  void poll() {}
} BLE;
