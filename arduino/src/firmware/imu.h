/* The motion sensor's samples, brought from the chip's own rate and clock to the stream's. */
#ifndef SM_IMU_H
#define SM_IMU_H

#include "../ports/port.h"

/* Each is false if the chip does not answer. The second empties its FIFO, and also fails once it has stopped. */
bool sm_imu_start(void);
bool sm_imu_collect(void);

/* The name of the chip, or an empty text if none answers. */
const char *sm_imu_name(void);

/* Whether the collected samples reach to the time of the stream's next one. */
bool sm_imu_is_due(void);

/* Gives the motion at the stream's next sample. False if the chip's samples for that time were lost. */
bool sm_imu_take(int16_t *motion);
void sm_imu_skip(uint32_t count);

/* Where another sensor sets the stream's pace, call this once all that sensor's waiting samples have been taken. */
void sm_imu_follow_clock(void);

/* Converts one axis of a taken sample to g or degrees a second. */
float sm_imu_value(const int16_t *motion, uint32_t axis);

#endif
