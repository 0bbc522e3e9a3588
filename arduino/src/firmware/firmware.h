/* The firmware's entry points, for a sketch's setup() and loop(). */
#ifndef SM_FIRMWARE_H
#define SM_FIRMWARE_H

#ifdef __cplusplus
extern "C" {
#endif

void sm_firmware_start(void);
void sm_firmware_poll(void);

#ifdef __cplusplus
}
#endif

#endif
