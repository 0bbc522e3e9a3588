/* The build's options. They live where the Arduino IDE shows them, which it does not do for files in this folder. */
#include "../options.h"
