/* How firmware reaches the emulator. device_bench/boards/virtual/machine.py is the other side. */
#ifndef SM_EMULATOR_H
#define SM_EMULATOR_H

#include <stdint.h>

typedef enum {
  SM_CALL_EXIT,
  SM_CALL_READ,
  SM_CALL_WRITE,
  SM_CALL_IDLE,
  SM_CALL_MICROS,
  SM_CALL_ENABLE_CACHE,
  SM_CALL_I2C_WRITE,
  SM_CALL_I2C_READ,
  SM_CALL_ANALOG,
  SM_CALL_START_TIMER,
  SM_CALL_LEAVE_INTERRUPT,
  SM_CALL_LED,
  SM_CALL_STOP_TIMER,
  SM_CALL_IMU_START,
  SM_CALL_IMU_BACKLOG,
  SM_CALL_IMU_READ
} sm_call;

/* The low words of the emulator's 64-bit counters. */
#define SM_CYCLES (*(const volatile uint32_t *)0x40000000)
#define SM_WAIT_CYCLES (*(const volatile uint32_t *)0x40000008)

uint32_t sm_emulator_call(uint32_t first, uint32_t second, uint32_t third, sm_call call);

/* From link.ld. */
extern uint32_t sm_flash_start[], sm_data_image[], sm_data_start[], sm_data_end[], sm_bss_start[], sm_bss_end[];
extern uint32_t sm_stack_bottom[], sm_stack_top[];

#endif
