#include "instance.h"

#if SM_STREAMS
sm_state sm_instance;
#else
sm_model sm_instance_model;
float sm_instance_window[SM_WINDOW];
#endif
