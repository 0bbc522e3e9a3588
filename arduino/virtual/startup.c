/* From reset to main(). The emulator has set the stack pointer and switched the FPU on. */
#include "emulator.h"

typedef void (*constructor)(void);
extern const constructor sm_constructors_start[], sm_constructors_end[];

int main(void);

/* The arguments are already in r0-r3, where the emulator looks for them. */
__asm__(
    ".pushsection .text.sm_emulator_call, \"ax\", %progbits\n"
    ".global sm_emulator_call\n"
    ".type sm_emulator_call, %function\n"
    ".thumb_func\n"
    "sm_emulator_call:\n"
    "svc 0\n"
    "bx lr\n"
    ".size sm_emulator_call, . - sm_emulator_call\n"
    ".popsection");

void sm_reset(void) {
  const uint32_t *image = sm_data_image;
  for (volatile uint32_t *word = sm_data_start; word < sm_data_end; word++) {
    *word = *image++;
  }
  for (volatile uint32_t *word = sm_bss_start; word < sm_bss_end; word++) {
    *word = 0;
  }
  for (const constructor *next = sm_constructors_start; next < sm_constructors_end; next++) {
    (*next)();
  }
  sm_emulator_call((uint32_t)main(), 0, 0, SM_CALL_EXIT);
}
