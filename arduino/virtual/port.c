/* The port for the virtual board. */
#include "ports/port.h"

#include "emulator.h"

#define STACK_PAINT 0xA5C3965Au
#define SAMPLER_STACK_WORDS 192

static void (*sampler)(void);
/* As on the Nano, where the sampler is a thread, it does not add to the main stack. */
static uint32_t sampler_stack[SAMPLER_STACK_WORDS] __attribute__((aligned(8)));

static uint32_t bytes_between(const uint32_t *start, const uint32_t *end) {
  return (uint32_t)end - (uint32_t)start;
}

void sm_port_start(void) {
  sm_emulator_call(0, 0, 0, SM_CALL_ENABLE_CACHE);
}

sm_board sm_port_board(void) {
  sm_board board = {
      .name = "virtual",
      .clock_hz = 64000000,
      .emulated = true,
      .instruction_cache = true,
      .flash_bytes = bytes_between(sm_flash_start, sm_data_image) + bytes_between(sm_data_start, sm_data_end),
      .static_ram_bytes = bytes_between(sm_data_start, sm_bss_end),
  };
  return board;
}

uint32_t sm_port_read(uint8_t *bytes, uint32_t capacity) {
  return sm_emulator_call((uint32_t)bytes, capacity, 0, SM_CALL_READ);
}

void sm_port_write(const uint8_t *bytes, uint32_t count) {
  sm_emulator_call((uint32_t)bytes, count, 0, SM_CALL_WRITE);
}

void sm_port_idle(void) {
  sm_emulator_call(0, 0, 0, SM_CALL_IDLE);
}

uint32_t sm_port_micros(void) {
  return sm_emulator_call(0, 0, 0, SM_CALL_MICROS);
}

uint32_t sm_port_cycles(void) {
  return SM_CYCLES;
}

uint32_t sm_port_wait_cycles(void) {
  return SM_WAIT_CYCLES;
}

void sm_port_reset_stack_mark(void) {
  uint32_t *in_use;
  __asm__ volatile("mov %0, sp" : "=r"(in_use));
  for (volatile uint32_t *word = sm_stack_bottom; word < in_use; word++) {
    *word = STACK_PAINT;
  }
}

uint32_t sm_port_stack_peak(void) {
  const uint32_t *word = sm_stack_bottom;
  while (word < sm_stack_top && *word == STACK_PAINT) {
    word++;
  }
  return bytes_between(word, sm_stack_top);
}

uint32_t sm_port_heap_peak(void) {
  return 0;
}

bool sm_port_i2c_write(uint8_t device, uint8_t reg, uint8_t value) {
  return sm_emulator_call(device, reg, value, SM_CALL_I2C_WRITE);
}

bool sm_port_i2c_read(uint8_t device, uint8_t reg, uint8_t *bytes, uint32_t count) {
  return sm_emulator_call((uint32_t)device << 8 | reg, (uint32_t)bytes, count, SM_CALL_I2C_READ);
}

#ifndef SM_PORT_VERSION /* a released sketch, which reads one pin and no motion sensor */

uint16_t sm_port_analog(void) {
  return (uint16_t)sm_emulator_call(0, 0, 0, SM_CALL_ANALOG);
}

#else

uint16_t sm_port_analog(uint32_t input) {
  return (uint16_t)sm_emulator_call(input, 0, 0, SM_CALL_ANALOG);
}

sm_imu_chip sm_port_imu_start(void) {
  static char name[16];
  return (sm_imu_chip){name, sm_emulator_call((uint32_t)name, sizeof name, 0, SM_CALL_IMU_START)};
}

bool sm_port_imu_backlog(sm_imu_backlog *backlog) {
  return sm_emulator_call((uint32_t)backlog, 0, 0, SM_CALL_IMU_BACKLOG);
}

bool sm_port_imu_read(float (*samples)[SM_IMU_AXES], uint32_t count) {
  return sm_emulator_call((uint32_t)samples, count, 0, SM_CALL_IMU_READ);
}

#endif

static void timer_interrupt(void) {
  sampler();
  sm_emulator_call(0, 0, 0, SM_CALL_LEAVE_INTERRUPT);
}

void sm_port_start_sampler(void (*sample)(void), uint32_t period_ms) {
  sampler = sample;
  sm_emulator_call((uint32_t)timer_interrupt, (uint32_t)(sampler_stack + SAMPLER_STACK_WORDS), period_ms,
                   SM_CALL_START_TIMER);
}

void sm_port_stop_sampler(void) {
  sm_emulator_call(0, 0, 0, SM_CALL_STOP_TIMER);
}

void sm_port_poll(void) {}

void sm_port_led(sm_led state) {
  sm_emulator_call(state, 0, 0, SM_CALL_LED);
}
