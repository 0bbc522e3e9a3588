/* The sensor that the export and options.h choose. tinyml_smolk/hardware/sensors.py tells the host the same. */
#ifndef SM_SENSOR_FACTS_H
#define SM_SENSOR_FACTS_H

#include "../config.h"
#include "../library.h"

#define SM_READS_IMU (SM_IMU_COLUMNS > 0)
#define SM_READS_MAX30102 (SM_COUNT_COLUMNS > 0 && !SM_SENSOR_ANALOG)

#if SM_READS_IMU && SM_READS_MAX30102
#define SM_SENSOR_NAME "max30102+imu"
#define SM_SENSOR_POINTS_DOWN 1
#define SM_SENSOR_FACTS sm_max30102
#define SM_SENSOR_POLL_MS 50
#elif SM_READS_IMU
#define SM_SENSOR_NAME "imu"
#define SM_SENSOR_POINTS_DOWN 0
#define SM_SENSOR_FACTS ((sm_sensor){0, 1, 0, 0}) /* it has no counts that these could describe */
#define SM_SENSOR_POLL_MS 50
#elif SM_SENSOR_ANALOG
#define SM_SENSOR_NAME "analog"
#define SM_SENSOR_POINTS_DOWN 0
#define SM_SENSOR_FACTS ((sm_sensor){0, 1, 0, 4095})
#define SM_SENSOR_POLL_MS (1000 / SM_SENSOR_HZ)
#else
#define SM_SENSOR_NAME "max30102"
#define SM_SENSOR_POINTS_DOWN 1
#define SM_SENSOR_FACTS sm_max30102
#define SM_SENSOR_POLL_MS 50
#endif

#if SM_STREAMS && !(SM_SENSOR_ANALOG ? SM_SUITS_ANALOG : SM_SUITS_I2C)
#error \
    "This sensor cannot give the rate or the channels that the model was exported for. Export it again with --sensor."
#endif

#endif
