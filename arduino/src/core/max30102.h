/* Drives a MAX30102 pulse oximeter: red and infrared, 18 bits, at SM_SENSOR_HZ. You supply the I2C bus and the clock.

     sm_max30102_start(&driver, read_registers, write_register);

   Then, again and again:

     sm_max30102_poll(&driver, micros(), &batch);
     sm_push(&model, batch.infrared, batch.count);
     sm_skip(&model, batch.lost); */
#ifndef SM_MAX30102_H
#define SM_MAX30102_H

#include <stdbool.h>
#include <stdint.h>

/* The samples that the sensor holds between two polls. */
#define SM_MAX30102_DEPTH 32

/* Each returns false if the device did not acknowledge. A read is of 30 bytes at most. */
typedef bool (*sm_i2c_read)(uint8_t device, uint8_t reg, uint8_t *bytes, uint32_t count);
typedef bool (*sm_i2c_write)(uint8_t device, uint8_t reg, uint8_t value);

typedef enum { SM_MAX30102_STARTING, SM_MAX30102_READY, SM_MAX30102_MISSING } sm_max30102_status;

typedef struct {
  uint32_t count;
  float red[SM_MAX30102_DEPTH], infrared[SM_MAX30102_DEPTH]; /* whole counts */
  uint32_t lost;                                             /* samples after these that nobody will see */
} sm_max30102_batch;

/* Its fields are private. */
typedef struct {
  sm_i2c_read read;
  sm_i2c_write write;
  sm_max30102_status status;
  bool was_reset, looked_empty;
  uint32_t waiting_since;    /* the time of the reset, or of the first look at an empty FIFO */
  uint32_t accounted_micros; /* the time of the last sample that was given or counted as lost */
} sm_max30102_driver;

/* Call this first, and again to start afresh. The next polls reset the sensor and clear its FIFO. */
void sm_max30102_start(sm_max30102_driver *driver, sm_i2c_read read, sm_i2c_write write);

/* Takes all that the sensor holds, and never waits. A sensor that fails is started again, and its absence is counted
   in `lost`. The sensor counts only 31 lost samples, so a longer loss is measured with `now_micros`, which may wrap. */
sm_max30102_status sm_max30102_poll(sm_max30102_driver *driver, uint32_t now_micros, sm_max30102_batch *batch);

#endif
