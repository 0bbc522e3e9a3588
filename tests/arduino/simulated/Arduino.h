// Arduino's common API on this computer. Time is simulated.
#pragma once
#include <cstdint>
#include <cstdlib>
#include <deque>
#include <fstream>
#include <iterator>
#include <string>
#include <vector>

namespace simulated {

inline uint64_t now_micros;

inline double setting(const char *name, double otherwise) {
  return std::getenv(name) ? std::atof(std::getenv(name)) : otherwise;
}

// The counts that a sensor sees, in turn, from the file that SCENE names.
inline const std::vector<int> &scene() {
  static std::ifstream file(std::getenv("SCENE"));
  static const std::vector<int> counts{std::istream_iterator<int>(file), {}};
  return counts;
}

}  // namespace simulated

// It wraps five seconds after the start.
inline uint32_t micros() {
  static const uint64_t cost = static_cast<uint64_t>(simulated::setting("MICROS_A_CALL", 5));
  simulated::now_micros += cost;
  return static_cast<uint32_t>(simulated::now_micros - 5000000);
}
inline void delay(unsigned long ms) {
  simulated::now_micros += 1000 * ms;
}
inline void yield() {}

enum { LOW, HIGH, OUTPUT = 1, A0 = 14, A1, A2, A3 };
#define LED_BUILTIN 13
inline void pinMode(int, int) {}
inline void digitalWrite(int, int) {}
inline void analogReadResolution(int) {}
inline int analogRead(int) {
  static const double rate_hz = simulated::setting("SCENE_HZ", 100);
  const size_t index = static_cast<size_t>(simulated::now_micros * rate_hz / 1e6);
  return simulated::scene()[index % simulated::scene().size()];
}

struct String {
  String(std::string text) : text(text) {}
  String operator+(const char *more) const {
    return String(text + more);
  }
  template <typename Number>
  String operator+(Number number) const {
    return String(text + std::to_string(number));
  }
  std::string text;
};

struct SimulatedSerial {
  std::deque<uint8_t> incoming;
  std::string outgoing;

  void begin(unsigned long) {}
  int available() {
    return static_cast<int>(incoming.size());
  }
  int read() {
    const uint8_t byte = incoming.at(0);
    incoming.pop_front();
    return byte;
  }
  void write(const uint8_t *bytes, size_t count) {
    outgoing.append(bytes, bytes + count);
  }
  void print(const String &line) {
    outgoing += line.text;
  }
  void print(const char *text) {
    print(String(text));
  }
  void println(const String &line) {
    print(line + "\n");
  }
  void println(const char *text = "") {
    println(String(text));
  }
};

// As on the Adafruit and Seeed nRF52 cores, where only a library defines it.
#ifdef USE_TINYUSB
extern SimulatedSerial Serial;
#else
inline SimulatedSerial Serial;
#endif
