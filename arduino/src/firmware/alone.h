/* With no host: the LED shows the label, and lines of text feed the Arduino IDE's Serial Plotter. */
#ifndef SM_ALONE_H
#define SM_ALONE_H

void sm_alone_start(void);
void sm_alone_poll(void);

#endif
