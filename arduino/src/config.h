/* The build's options. They live where the Arduino IDE shows them, which it does not do for files in this folder. */
#include "../options.h"

/* A file that the options switch off would otherwise be empty, which standard C forbids. */
#ifndef __ASSEMBLER__
#include <stdint.h>
#endif
