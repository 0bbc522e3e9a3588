/* Runs the core on this computer, for the sanitizers: serial is stdin and stdout, and the sensor talks nonsense. */
#include <stdio.h>
#include <stdlib.h>

#include "firmware/firmware.h"
#include "ports/port.h"

static uint32_t micros;
static uint8_t registers[256] = {[0xFF] = 0x15};
static void (*sampler)(void);

void sm_port_start(void) {}
sm_board sm_port_board(void) {
  return (sm_board){.name = "desktop", .clock_hz = 1};
}

uint32_t sm_port_read(uint8_t *bytes, uint32_t capacity) {
  if (feof(stdin)) {
    exit(0);
  }
  return rand() % 4 ? (uint32_t)fread(bytes, 1, 1 + (uint32_t)rand() % capacity, stdin) : 0;
}

void sm_port_write(const uint8_t *bytes, uint32_t count) {
  fwrite(bytes, 1, count, stdout);
}

void sm_port_idle(void) {
  micros += 50000;
  if (sampler) {
    sampler();
  }
}

uint32_t sm_port_micros(void) {
  return micros;
}
uint32_t sm_port_cycles(void) {
  return micros;
}
uint32_t sm_port_wait_cycles(void) {
  return 0;
}
void sm_port_reset_stack_mark(void) {}
uint32_t sm_port_stack_peak(void) {
  return 0;
}
uint32_t sm_port_heap_peak(void) {
  return 0;
}

bool sm_port_i2c_write(uint8_t device, uint8_t reg, uint8_t value) {
  (void)device;
  registers[reg] = value;
  return true;
}

bool sm_port_i2c_read(uint8_t device, uint8_t reg, uint8_t *bytes, uint32_t count) {
  (void)device;
  for (uint32_t index = 0; index < count; index++) {
    bytes[index] = count == 1 ? registers[reg] : (uint8_t)rand();
  }
  return rand() % 2000;
}

uint16_t sm_port_analog(uint32_t input) {
  (void)input;
  return (uint16_t)rand();
}

void sm_port_start_sampler(void (*sample)(void), uint32_t period_ms) {
  (void)period_ms;
  sampler = sample;
}

void sm_port_stop_sampler(void) {
  sampler = 0;
}

void sm_port_poll(void) {}

void sm_port_led(sm_led state) {
  (void)state;
}

int main(void) {
  sm_firmware_start();
  for (;;) {
    sm_firmware_poll();
  }
}
