// An I2C bus with a MAX30102 on it, which samples the scene by the simulated clock.
#pragma once
#include <deque>

#include "Arduino.h"

struct SimulatedMax30102 {
  enum { kWritePointer = 4, kOverflow, kReadPointer, kData, kMode = 9, kSampling, kDepth = 32, kMostDropped = 31 };

  // An earlier sketch has left it running, with a full FIFO.
  uint8_t registers[256] = {0, 0, 0, 0, 0, kMostDropped, 0, 0, 0, 3, 0, 0};
  std::deque<int> fifo = std::deque<int>(kDepth, 1);
  uint64_t next_sample_micros = UINT64_MAX;
  size_t taken = 0, dropped = 0, resets = 0;

  void catch_up() {
    for (; next_sample_micros <= simulated::now_micros; next_sample_micros += period_micros()) {
      const int counts = simulated::scene()[taken++ % simulated::scene().size()];
      if (fifo.size() < kDepth) {
        fifo.push_back(counts);
        registers[kWritePointer] = (registers[kWritePointer] + 1) % kDepth;
      } else {
        dropped++;
        registers[kOverflow] += registers[kOverflow] < kMostDropped;
      }
    }
  }

  uint64_t period_micros() const {
    return 20000 >> (registers[kSampling] >> 2 & 7);
  }

  void write(uint8_t reg, uint8_t value) {
    registers[reg] = value;
    if (reg == kWritePointer) {
      fifo.clear();
    } else if (reg == kMode) {
      resets += value == 0x40;
      next_sample_micros = value == 3 ? simulated::now_micros + period_micros() : UINT64_MAX;
    }
  }

  std::deque<int> read(uint8_t reg, size_t count) {
    registers[0xFF] = 0x15;
    std::deque<int> bytes;
    while (reg != kData && bytes.size() < count) {
      bytes.push_back(registers[reg++]);
    }
    while (bytes.size() < count) {
      const int infrared = fifo.at(0);
      fifo.pop_front();
      bytes.insert(bytes.end(), {1, 2, 3, 0xFC | infrared >> 16, infrared >> 8 & 255, infrared & 255});
      registers[kReadPointer] = (registers[kReadPointer] + 1) % kDepth;
      registers[kOverflow] = 0;
    }
    return bytes;
  }
};

struct SimulatedWire {
  SimulatedMax30102 sensor;
  uint8_t device = 0;
  std::vector<uint8_t> written;
  std::deque<int> received;

  void begin() {}
  void setClock(uint32_t) {}
  void beginTransmission(uint8_t wanted) {
    device = wanted;
    written.clear();
    sensor.catch_up();
  }
  void write(uint8_t byte) {
    written.push_back(byte);
  }
  uint8_t endTransmission(bool = true) {
    if (device == 0x57 && written.size() == 2) {
      sensor.write(written[0], written[1]);
    }
    return device == 0x57 ? 0 : 2;
  }
  size_t requestFrom(uint8_t, size_t count) {
    received = sensor.read(written.at(0), count);
    return count;
  }
  int read() {
    const int byte = received.at(0);
    received.pop_front();
    return byte;
  }
};

inline SimulatedWire Wire;
