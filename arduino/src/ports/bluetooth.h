/* What the Heart Rate Service needs from a radio. Only a sketch with SM_BLE has these. */
#ifndef SM_BLUETOOTH_H
#define SM_BLUETOOTH_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The most that a notification holds before a larger size is negotiated. */
#define SM_BLUETOOTH_BYTES 20

/* Advertises the service under `name`. False if the radio did not start; then the others must not be called. */
bool sm_bluetooth_start(const char *name);
void sm_bluetooth_poll(void);
/* Sends a Heart Rate Measurement to whoever has subscribed. */
void sm_bluetooth_notify(const uint8_t *bytes, uint32_t count);

#ifdef __cplusplus
}
#endif

#endif
