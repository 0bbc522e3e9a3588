/* Tests that a window of ECG holds a credible heartbeat throughout, as tinyml_smolk/signal/heartbeat_gate.py does. */
#ifndef SM_HEARTBEAT_GATE_H
#define SM_HEARTBEAT_GATE_H

#include <stdbool.h>

#include "preparation.h"

/* Tells whether the window that an sm_state keeps has a heartbeat. Always true for a model that needs none. */
bool sm_is_readable(const sm_kept *window);

#endif
