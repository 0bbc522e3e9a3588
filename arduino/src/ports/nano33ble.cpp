// The port for the Arduino Nano 33 BLE: an nRF52840 under Arduino's Mbed OS core.
#include "arduino_api.h"

#if SM_PORT_IS_MBED_NANO

#include <Arduino.h>
#include <mbed.h>
#include <rtx_os.h>

#include "port.h"

// From the core's linker script, as are the three symbols that mbed.h declares.
extern "C" uint32_t __bss_end__;

namespace {

constexpr uint32_t kClockHz = 64000000;
constexpr uint32_t kCyclesPerMicrosecond = kClockHz / 1000000;
constexpr uint32_t kStartFlag = 1;

bool counter_runs;

alignas(8) unsigned char sampler_stack[2048];
rtos::Thread sampler(osPriorityHigh, sizeof sampler_stack, sampler_stack, "sampler");
void (*take_sample)();
uint32_t sampler_period_ms;
volatile bool sampling;

// A debug probe can stop the DWT counter, and a wrong clock setting would scale every figure.
bool counter_agrees_with_micros() {
  const uint32_t first_micros = micros();
  const uint32_t first_cycles = DWT->CYCCNT;
  delayMicroseconds(10000);  // spins; the counter would stop in sleep
  const uint32_t expected = (static_cast<uint32_t>(micros()) - first_micros) * kCyclesPerMicrosecond;
  const uint32_t counted = DWT->CYCCNT - first_cycles;
  return counted > expected - expected / 50 && counted < expected + expected / 50;
}

void sample_until_stopped() {
  const std::chrono::milliseconds period(sampler_period_ms);
  auto due = rtos::Kernel::Clock::now();
  while (sampling) {
    take_sample();
    due += period;
    // I2C spins until it times out on a stuck bus. Catching up then would starve the serial port for good.
    const auto now = rtos::Kernel::Clock::now();
    if (due <= now) {
      due = now + period;
    }
    rtos::ThisThread::sleep_until(due);
  }
}

void run_sampler() {
  for (;;) {
    sample_until_stopped();
    rtos::ThisThread::flags_wait_any(kStartFlag);
  }
}

const osRtxThread_t *this_thread() {
  return static_cast<const osRtxThread_t *>(osThreadGetId());
}

// The lowest word is RTX's overflow guard.
volatile uint32_t *first_stack_word() {
  return static_cast<volatile uint32_t *>(this_thread()->stack_mem) + 1;
}

uintptr_t address(const volatile void *place) {
  return reinterpret_cast<uintptr_t>(place);
}

}  // namespace

void sm_port_start(void) {
  sm_arduino_start();
  const int leds[] = {LEDR, LEDG, LEDB, LED_BUILTIN};
  for (const int pin : leds) {
    pinMode(pin, OUTPUT);
  }
  sm_port_led(SM_LED_OFF);

  NRF_NVMC->ICACHECNF |= NVMC_ICACHECNF_CACHEEN_Msk;
  CoreDebug->DEMCR |= CoreDebug_DEMCR_TRCENA_Msk;
  DWT->CTRL |= DWT_CTRL_CYCCNTENA_Msk;
  counter_runs = counter_agrees_with_micros();
}

sm_board sm_port_board(void) {
  sm_board board = {};
  board.name = counter_runs ? "Nano 33 BLE" : "Nano 33 BLE, timed by micros()";
  board.lacks = counter_runs ? "" : "cycle_counter";
  board.clock_hz = kClockHz;
  board.instruction_cache = (NRF_NVMC->ICACHECNF & NVMC_ICACHECNF_CACHEEN_Msk) != 0;
  board.flash_bytes = address(&__etext) - APPLICATION_ADDR + address(&__data_end__) - address(&__data_start__);
  board.static_ram_bytes = address(&__bss_end__) - address(&__data_start__);
  return board;
}

void sm_port_idle(void) {
  delay(1);
}

uint32_t sm_port_cycles(void) {
  return counter_runs ? DWT->CYCCNT : sm_port_micros() * kCyclesPerMicrosecond;
}

void sm_port_reset_stack_mark(void) {
  for (volatile uint32_t *word = first_stack_word(); address(word) < __get_PSP(); ++word) {
    *word = osRtxStackFillPattern;
  }
}

uint32_t sm_port_stack_peak(void) {
  const uintptr_t top = address(this_thread()->stack_mem) + this_thread()->stack_size;
  const volatile uint32_t *word = first_stack_word();
  while (address(word) < top && *word == osRtxStackFillPattern) {
    ++word;
  }
  return top - address(word);
}

uint32_t sm_port_heap_peak(void) {
  mbed_stats_heap_t heap;
  mbed_stats_heap_get(&heap);
  return heap.max_size;
}

void sm_port_start_sampler(void (*sample)(void), uint32_t period_ms) {
  const bool has_thread = take_sample != nullptr;
  take_sample = sample;
  sampler_period_ms = period_ms;
  sampling = true;
  if (has_thread) {
    sampler.flags_set(kStartFlag);
  } else {
    sampler.start(run_sampler);
  }
}

void sm_port_stop_sampler(void) {
  sampling = false;
}

void sm_port_poll(void) {}

void sm_port_led(sm_led state) {
  // The colours light on LOW. The orange LED repeats red, for those who cannot tell it from green.
  digitalWrite(LEDR, state == SM_LED_ARTIFACT || state == SM_LED_FAULT ? LOW : HIGH);
  digitalWrite(LEDG, state == SM_LED_CLEAN ? LOW : HIGH);
  digitalWrite(LEDB, state == SM_LED_NO_SIGNAL || state == SM_LED_FAULT ? LOW : HIGH);
  digitalWrite(LED_BUILTIN, state == SM_LED_ARTIFACT ? HIGH : LOW);
}

#endif
