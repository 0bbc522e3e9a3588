/* The virtual board's counterpart of the sketch. */

/* Declared here, since older bundles keep firmware.h in another folder. */
void sm_firmware_start(void);
void sm_firmware_poll(void);

int main(void) {
  sm_firmware_start();
  for (;;) {
    sm_firmware_poll();
  }
}
