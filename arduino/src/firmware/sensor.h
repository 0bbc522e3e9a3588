/* Raw samples at SM_SENSOR_HZ, queued by the port's sampler while the model runs. */
#ifndef SM_SENSOR_H
#define SM_SENSOR_H

#include <stdbool.h>
#include <stdint.h>

#include "protocol.h"

/* If `raw` is SM_LOST, the entry stands for `red` samples that were lost. */
#define SM_LOST UINT32_MAX

typedef struct {
  uint32_t raw; /* infrared counts, or A0's */
  uint32_t red;
} sm_sample;

typedef struct {
  uint32_t cycles, waits;
} sm_cycle_count;

/* Starts the sensor if need be, and waits until it is known to be there or not. */
sm_sensor_state sm_sensor_probe(void);
sm_sensor_state sm_sensor_current_state(void);

/* Queueing starts with an empty queue. */
void sm_sensor_queue_samples(bool wanted);
bool sm_sensor_take(sm_sample *sample);

/* What the sampler has taken of the port's two counters. It wraps as they do. */
sm_cycle_count sm_sensor_cycles(void);

#endif
