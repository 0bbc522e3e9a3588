/* The MAX30102 pulse oximeter: red and infrared, 18 bits, at SM_SENSOR_HZ. Each call is false on failure. */
#ifndef SM_MAX30102_H
#define SM_MAX30102_H

#include <stdbool.h>
#include <stdint.h>

/* Where the sensor's count of dropped samples stops. */
#define SM_MAX30102_MOST_DROPPED 31
/* As many samples as fit the 32 B buffer of the smallest I2C libraries. */
#define SM_MAX30102_BURST 5

typedef struct {
  uint32_t waiting;
  uint32_t dropped; /* after the waiting ones, because the FIFO was full */
} sm_max30102_backlog;

/* Allow a few milliseconds between these two. */
bool sm_max30102_reset(void);
bool sm_max30102_configure(void);

bool sm_max30102_read_backlog(sm_max30102_backlog *backlog);
/* At most SM_MAX30102_BURST samples, each red and then infrared. */
bool sm_max30102_read_samples(uint32_t (*samples)[2], uint32_t count);

#endif
