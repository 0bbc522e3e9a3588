/* The sensor that options.h chooses. tinyml_smolk/hardware/sensors.py tells the host the same. */
#ifndef SM_SENSOR_FACTS_H
#define SM_SENSOR_FACTS_H

#include "../config.h"
#include "../library.h"

#if SM_SENSOR_ANALOG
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

#if SM_STREAMS && !(SM_SENSOR_ANALOG ? SM_RATE_SUITS_ANALOG : SM_RATE_SUITS_MAX30102)
#error "This sensor cannot sample at the rate that the model was exported for. Export it again with --sensor."
#endif

#endif
