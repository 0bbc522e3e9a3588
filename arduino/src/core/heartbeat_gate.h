/* Whether a window of ECG holds a credible heartbeat throughout, as tinyml_smolk/signal/heartbeat_gate.py explains. */
#ifndef SM_HEARTBEAT_GATE_H
#define SM_HEARTBEAT_GATE_H

#include <stdbool.h>

#include "preparation.h"

/* `window` is the one that an sm_state keeps. True for every window of a model that needs no heartbeat. */
bool sm_is_readable(const sm_kept *window);

#endif
