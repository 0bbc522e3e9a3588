/* The sketch's one instance of the library, which the stream and the bench use in turn. */
#ifndef SM_INSTANCE_H
#define SM_INSTANCE_H

#include "../library.h"

#if SM_STREAMS

extern sm_state sm_instance;
#define SM_THE_MODEL (&sm_instance.model)
#define SM_THE_WINDOW (sm_instance.window[0])

#else

/* With no stream, one channel at a time is enough. Twelve leads would not fit in RAM as floats. */
extern sm_model sm_instance_model;
extern float sm_instance_window[SM_WINDOW];
#define SM_THE_MODEL (&sm_instance_model)
#define SM_THE_WINDOW sm_instance_window

#endif
#endif
