// Chooses the port. Both share arduino_api.cpp.
#ifndef SM_ARDUINO_API_H
#define SM_ARDUINO_API_H

// The Zephyr core names the board as the Mbed OS core does.
#if defined(ARDUINO_ARDUINO_NANO33BLE) && defined(ARDUINO_ARCH_MBED)
#define SM_PORT_IS_MBED_NANO 1
#else
#define SM_PORT_IS_MBED_NANO 0
#endif

// Starts the serial port, I2C and the analog inputs.
void sm_arduino_start();

#endif
