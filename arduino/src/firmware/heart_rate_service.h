/* Sends the stream's heart rate as Bluetooth's Heart Rate Service. Without SM_BLE these do nothing. */
#ifndef SM_HEART_RATE_SERVICE_H
#define SM_HEART_RATE_SERVICE_H

#include "../config.h"

#if SM_BLE

void sm_heart_rate_service_start(void);

/* Returns "on", or "failed" if the radio did not start. */
const char *sm_heart_rate_service_state(void);

/* Takes a second's rate from the library's listener, for the next poll. 0 means that it is not known. */
void sm_heart_rate_service_put(float bpm);

/* Says that samples have come which belong to no run. */
void sm_heart_rate_service_no_signal(void);

void sm_heart_rate_service_poll(void);

#else

#define sm_heart_rate_service_start() ((void)0)
#define sm_heart_rate_service_state() "off"
#define sm_heart_rate_service_put(bpm) ((void)0)
#define sm_heart_rate_service_no_signal() ((void)0)
#define sm_heart_rate_service_poll() ((void)0)

#endif
#endif
