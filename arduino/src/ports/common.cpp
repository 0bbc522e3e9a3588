// The port for any other 32-bit board or core. Arduino's common API has no cycle counter, no thread and no view of
// memory, so time comes from micros(), the sampler runs when the firmware polls it, and memory is reported as 0.
#include "arduino_api.h"

#if !SM_PORT_IS_MBED_NANO

#include <Arduino.h>

#include "../config.h"
#include "port.h"

#ifndef SM_BOARD_NAME
#define SM_BOARD_NAME "Arduino board"
#endif

namespace {

constexpr uint32_t kMicrosASecond = 1000000;
// delay(1) can last two ticks of a scheduler.
constexpr int32_t kLongestRestMicros = 2000;

void (*take_sample)();
uint32_t sampler_period_micros;
uint32_t sampler_due_micros;

uint32_t cycles_a_microsecond() {
#if defined(F_CPU)
  return F_CPU / kMicrosASecond;
#elif defined(ARDUINO_ARDUINO_NANO33BLE)
  return 64;
#else
  return 1;  // the clock is not known, so microseconds stand for cycles
#endif
}

int32_t micros_until_sample() {
  return static_cast<int32_t>(sampler_due_micros - sm_port_micros());
}

}  // namespace

void sm_port_start(void) {
  sm_arduino_start();
#ifdef LED_BUILTIN
  pinMode(LED_BUILTIN, OUTPUT);
#endif
  sm_port_led(SM_LED_OFF);
}

sm_board sm_port_board(void) {
  sm_board board = {};
  board.name = SM_BOARD_NAME;
  board.clock_hz = cycles_a_microsecond() * kMicrosASecond;
  board.lacks = "cycle_counter background_sampler memory_figures";
  return board;
}

void sm_port_idle(void) {
  if (take_sample && micros_until_sample() < kLongestRestMicros) {
    yield();
  } else {
    delay(1);
  }
  sm_port_poll();
}

uint32_t sm_port_cycles(void) {
  return sm_port_micros() * cycles_a_microsecond();
}

void sm_port_reset_stack_mark(void) {}

uint32_t sm_port_stack_peak(void) {
  return 0;
}

uint32_t sm_port_heap_peak(void) {
  return 0;
}

void sm_port_start_sampler(void (*sample)(void), uint32_t period_ms) {
  take_sample = sample;
  sampler_period_micros = 1000 * period_ms;
  sampler_due_micros = sm_port_micros();
}

void sm_port_stop_sampler(void) {
  take_sample = nullptr;
}

// Turns that have passed are dropped, and so is one that is about to come. The sampler counts them by the clock.
void sm_port_poll(void) {
  const int32_t late = -micros_until_sample();
  if (!take_sample || late < 0) {
    return;
  }
  const uint32_t dropped = (late + sampler_period_micros / 4) / sampler_period_micros;
  sampler_due_micros += (dropped + 1) * sampler_period_micros;
  take_sample();
}

void sm_port_led(sm_led state) {
#ifdef LED_BUILTIN
  digitalWrite(LED_BUILTIN, state == SM_LED_ARTIFACT || state == SM_LED_FAULT ? HIGH : LOW);
#else
  (void)state;
#endif
}

#endif
