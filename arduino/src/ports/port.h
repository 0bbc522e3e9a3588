/* What the firmware core needs from a board. */
#ifndef SM_PORT_H
#define SM_PORT_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The virtual port is also built with released sketches, whose copies of this file have no version. */
#define SM_PORT_VERSION 3

typedef enum { SM_LED_OFF, SM_LED_CLEAN, SM_LED_ARTIFACT, SM_LED_NO_SIGNAL, SM_LED_FAULT } sm_led;

typedef struct {
  const char *name;
  uint32_t clock_hz;
  bool emulated;
  bool instruction_cache;
  uint32_t flash_bytes; /* the whole image */
  uint32_t static_ram_bytes;
  const char *lacks; /* NULL, or any of the words cycle_counter, background_sampler and memory_figures */
} sm_board;

void sm_port_start(void);
sm_board sm_port_board(void);

/* Returns at once with the number of bytes that were waiting, up to `capacity`. */
uint32_t sm_port_read(uint8_t *bytes, uint32_t capacity);
void sm_port_write(const uint8_t *bytes, uint32_t count);
/* Rest for about a millisecond, or until there is something to do. */
void sm_port_idle(void);

/* Free-running counters that wrap. */
uint32_t sm_port_micros(void);
uint32_t sm_port_cycles(void);
/* Flash wait states that an emulator leaves out of sm_port_cycles; always 0 on a real board. */
uint32_t sm_port_wait_cycles(void);

/* The deepest stack since the last reset of the mark, and the most heap ever in use. */
void sm_port_reset_stack_mark(void);
uint32_t sm_port_stack_peak(void);
uint32_t sm_port_heap_peak(void);

/* False if the device did not acknowledge. */
bool sm_port_i2c_write(uint8_t device, uint8_t reg, uint8_t value);
bool sm_port_i2c_read(uint8_t device, uint8_t reg, uint8_t *bytes, uint32_t count);
/* Reads 12 bits from pin A0, A1 and so on. */
uint16_t sm_port_analog(uint32_t input);

/* The motion sensor's sample is x, y and z of acceleration in g, and then of rotation in degrees a second. */
#define SM_IMU_AXES 6
#define SM_IMU_BURST 4

typedef struct {
  const char *name;
  uint32_t rate_hz; /* by the data sheet; 0 if no chip answers */
} sm_imu_chip;

typedef struct {
  uint32_t waiting;
  bool overflowed; /* samples before the waiting ones were overwritten */
} sm_imu_backlog;

/* Finds the chip, sets it sampling and empties its FIFO. The first call may take a second. */
sm_imu_chip sm_port_imu_start(void);
/* These are false if the chip did not answer. A read takes the oldest samples, SM_IMU_BURST at most. */
bool sm_port_imu_backlog(sm_imu_backlog *backlog);
bool sm_port_imu_read(float (*samples)[SM_IMU_AXES], uint32_t count);

/* Calls `sample` every `period_ms`, interrupting everything else, until it is stopped. It may be started again.
   Only `sample` uses the sensors. */
void sm_port_start_sampler(void (*sample)(void), uint32_t period_ms);
void sm_port_stop_sampler(void);
/* A port that cannot interrupt runs its sampler here and in sm_port_idle. A stream calls this between layers. */
void sm_port_poll(void);

void sm_port_led(sm_led state);

#ifdef __cplusplus
}
#endif

#endif
