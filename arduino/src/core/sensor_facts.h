/* The sensor that config.h chooses. tinyml_smolk/sensors.py tells the host the same. */
#ifndef SM_SENSOR_FACTS_H
#define SM_SENSOR_FACTS_H

#include "../config.h"
#include "../model/signal_constants.h"

#if SM_SENSOR_ANALOG
#define SM_SENSOR_NAME "analog"
#define SM_SENSOR_POINTS_DOWN 0
#define SM_SENSOR_IN_RANGE(raw) ((raw) != UINT32_MAX)
#define SM_SENSOR_POLL_MS (1000 / SM_SENSOR_HZ)
#else
#define SM_SENSOR_NAME "max30102"
#define SM_SENSOR_POINTS_DOWN 1 /* more blood lets less light through */
#define SM_SENSOR_IN_RANGE(raw) ((raw) >= SM_NO_FINGER && (raw) < SM_FULL_SCALE)
#define SM_SENSOR_POLL_MS 50
#endif

#endif
