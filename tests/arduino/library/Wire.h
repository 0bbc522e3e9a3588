// Enough of the Arduino core to run an example on this computer. Its sensor gives the whole numbers on stdin, and the
// program ends with them.
#pragma once
#include <cstdint>
#include <cstdlib>
#include <deque>
#include <iostream>
#include <string>

struct String {
  String(std::string text) : text(text) {}
  String operator+(const char *more) const {
    return String(text + more);
  }
  String operator+(float number) const {
    return String(text + std::to_string(number));
  }
  std::string text;
};

struct {
  void begin(int) {}
  void print(const char *text) {
    std::cout << text;
  }
  void print(const String &line) {
    std::cout << line.text;
  }
  void println(const char *text = "") {
    std::cout << text << "\n";
  }
  void println(const String &line) {
    std::cout << line.text << "\n";
  }
} Serial;

inline int next_count() {
  int count;
  if (!(std::cin >> count)) {
    std::exit(0);
  }
  return count;
}

const int A0 = 14;
inline void analogReadResolution(int) {}
inline int analogRead(int pin) {
  return pin == A0 ? next_count() : 0;
}
inline unsigned long micros() {
  static unsigned long now;
  return now += 700;
}

// A MAX30102 that always has three samples waiting, across the end of its queue, once it is set to 100 Hz.
struct {
  void begin() {}
  void setClock(int) {}
  void beginTransmission(int) {}
  void write(int wanted) {
    address = wanted;
  }
  void write(const uint8_t *pair, int) {
    registers[pair[0]] = pair[1];
  }
  int endTransmission(bool = true) {
    return 0;
  }
  size_t requestFrom(int device, int) {
    if (device != 0x57 || registers[0x09] != 3 || registers[0x0A] != 0x27) {
      std::exit(1);
    }
    const int infrared = address == 0x07 ? next_count() : 0;
    bytes = address == 0x07 ? std::deque<int>{1, 2, 3, 0xFC | infrared >> 16, infrared >> 8 & 255, infrared & 255}
                            : std::deque<int>{1, 0, 30};
    return bytes.size();
  }
  int read() {
    const int byte = bytes.front();
    bytes.pop_front();
    return byte;
  }

  int address = 0;
  uint8_t registers[256] = {};
  std::deque<int> bytes;
} Wire;
