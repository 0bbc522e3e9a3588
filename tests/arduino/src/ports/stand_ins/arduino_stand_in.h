// Just enough of Arduino's Mbed OS core to run the Nano's port on a desktop. Tests set and read `fake`.
#pragma once

#include <setjmp.h>
#include <stddef.h>
#include <stdint.h>

struct Fake {
  uint32_t micros, cycles_per_micro;
  uint32_t now_ms, sleeps_left, shortest_sleep_ms, sampler_priority;
  uint32_t pins[32], adc_bits;
  uint32_t incoming, writes, write_sizes[4];
  uint32_t i2c_device, i2c_hz, i2c_stops, i2c_written;
  uint32_t stack_depth_words, stack[256];
  uint32_t icache, demcr, dwt_control, dwt_cycles;
};
extern "C" Fake fake;
extern "C" jmp_buf leave_thread;
extern "C" uint32_t __etext, __data_start__, __data_end__;

enum { LOW, HIGH, OUTPUT = 1, LED_BUILTIN = 13, A0 = 14, LEDR = 22, LEDG = 23, LEDB = 24 };
enum : uint32_t {
  APPLICATION_ADDR = 0x10000,
  NVMC_ICACHECNF_CACHEEN_Msk = 1,
  CoreDebug_DEMCR_TRCENA_Msk = 1 << 24,
  DWT_CTRL_CYCCNTENA_Msk = 1,
  osRtxStackFillPattern = 0xCCCCCCCC,
  osPriorityHigh = 40,
};

struct Registers {
  uint32_t ICACHECNF, DEMCR, CTRL, CYCCNT;
};
#define NRF_NVMC (reinterpret_cast<volatile Registers *>(&fake.icache))
#define CoreDebug NRF_NVMC
#define DWT NRF_NVMC

inline unsigned long micros() {
  return fake.micros;
}
inline void delayMicroseconds(unsigned int micros) {
  fake.micros += micros;
  if (fake.demcr & CoreDebug_DEMCR_TRCENA_Msk && fake.dwt_control) {
    fake.dwt_cycles += micros * fake.cycles_per_micro;
  }
}
inline void delay(unsigned long ms) {
  fake.micros += 1000 * ms;
}
inline void pinMode(int, int) {}
inline void digitalWrite(int pin, int level) {
  fake.pins[pin] = level;
}
inline void analogReadResolution(int bits) {
  fake.adc_bits = bits;
}
using pin_size_t = uint8_t;
inline int analogRead(pin_size_t pin) {
  return (1 << fake.adc_bits) - 1 - (pin - A0);
}

// Reads count down from `incoming`.
__attribute__((unused)) static struct {
  void begin(unsigned long) {}
  int available() {
    return static_cast<int>(fake.incoming);
  }
  int read() {
    return fake.incoming ? static_cast<int>(--fake.incoming % 256) : -1;
  }
  void write(const uint8_t *, size_t count) {
    fake.write_sizes[fake.writes++] = count;
  }
} Serial;

// One device, at 0x57, whose registers hold their own addresses.
__attribute__((unused)) static struct {
  uint8_t next;
  void begin() {}
  void setClock(uint32_t hz) {
    fake.i2c_hz = hz;
  }
  void beginTransmission(uint8_t device) {
    fake.i2c_device = device;
    fake.i2c_written = 0;
  }
  void write(uint8_t byte) {
    fake.i2c_written = fake.i2c_written << 8 | (next = byte);
  }
  uint8_t endTransmission(bool stop) {
    fake.i2c_stops += stop;
    return fake.i2c_device == 0x57 ? 0 : 2;
  }
  size_t requestFrom(uint8_t, size_t count) {
    return count < 256 ? count : 256;
  }
  int read() {
    return next++;
  }
} Wire;

struct osRtxThread_t {
  void *stack_mem;
  uint32_t stack_size;
};
inline void *osThreadGetId() {
  static osRtxThread_t thread = {fake.stack, sizeof fake.stack};
  return &thread;
}
inline uintptr_t __get_PSP() {
  return reinterpret_cast<uintptr_t>(fake.stack + 256 - fake.stack_depth_words);
}

struct mbed_stats_heap_t {
  uint32_t current_size, max_size;
};
inline void mbed_stats_heap_get(mbed_stats_heap_t *heap) {
  *heap = {100, 700};
}

namespace std {
namespace chrono {
using milliseconds = uint32_t;
}
}  // namespace std

namespace rtos {
namespace Kernel {
struct Clock {
  static uint32_t now() {
    return fake.now_ms;
  }
};
}  // namespace Kernel

namespace ThisThread {
inline void sleep_until(uint32_t due) {
  const uint32_t sleep = due > fake.now_ms ? due - fake.now_ms : 0;
  if (sleep < fake.shortest_sleep_ms) {
    fake.shortest_sleep_ms = sleep;
  }
  fake.now_ms += sleep;
  if (--fake.sleeps_left == 0) {
    longjmp(leave_thread, 1);
  }
}
inline void flags_wait_any(uint32_t) {
  longjmp(leave_thread, 1);
}
}  // namespace ThisThread

// Runs in its caller until it has slept `sleeps_left` times, or waits for a flag.
struct Thread {
  constexpr Thread(uint32_t priority, uint32_t, unsigned char *, const char *) : priority(priority) {}
  void start(void (*task)()) {
    body = task;
    flags_set(0);
  }
  void flags_set(uint32_t) {
    fake.sampler_priority = priority;
    if (setjmp(leave_thread) == 0) {
      body();
    }
  }
  uint32_t priority;
  void (*body)() = nullptr;
};
}  // namespace rtos
