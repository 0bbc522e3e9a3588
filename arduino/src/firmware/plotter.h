/* A stream as the LED's colour, and as lines for the Arduino IDE's Serial Plotter. */
#ifndef SM_PLOTTER_H
#define SM_PLOTTER_H

void sm_stream_to_plotter(void);

/* For when something else has set the LED. */
void sm_plotter_forget_led(void);

#endif
