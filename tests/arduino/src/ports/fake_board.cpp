// The state that arduino_stand_in.h declares, and what the core's linker script would supply.
#include "arduino_stand_in.h"

extern "C" {
Fake fake;
jmp_buf leave_thread;
uint32_t __etext, __data_start__, __data_end__, __bss_end__;
}
