/* Raw samples at SM_SENSOR_HZ, queued by the port's sampler while the model runs. */
#ifndef SM_SENSOR_H
#define SM_SENSOR_H

#include <stdbool.h>
#include <stdint.h>

#include "protocol.h"
#include "sensor_facts.h"

/* If its first count is SM_LOST, an entry stands for as many lost samples as its second says. */
#define SM_LOST UINT32_MAX

#define SM_COLUMNS (SM_COUNT_COLUMNS + SM_IMU_COLUMNS)

typedef struct {
  uint32_t counts[SM_COUNT_COLUMNS > 2 ? SM_COUNT_COLUMNS : 2]; /* infrared and red, or A0, A1 and so on */
#if SM_READS_IMU
  int16_t motion[SM_IMU_COLUMNS];
#endif
} sm_sample;

typedef struct {
  uint32_t cycles, waits;
} sm_cycle_count;

/* Starts the sensor if need be, and waits until it is known to be there or not. */
sm_sensor_state sm_sensor_probe(void);
sm_sensor_state sm_sensor_current_state(void);

/* Queueing starts with an empty queue. The sampler runs only for it, or during a probe. */
void sm_sensor_queue_samples(bool wanted);
bool sm_sensor_take(sm_sample *sample);

/* Gives one of a sample's SM_COLUMNS: the counts come first, and then motion in g and degrees a second. */
float sm_sample_column(const sm_sample *sample, uint32_t column);

/* What the sampler has taken of the port's two counters. It wraps as they do. */
sm_cycle_count sm_sensor_cycles(void);

#endif
