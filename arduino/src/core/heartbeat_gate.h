/* Tests that a window of ECG holds a credible heartbeat throughout, as tinyml_smolk/signal/heartbeat_gate.py does. */
#ifndef SM_HEARTBEAT_GATE_H
#define SM_HEARTBEAT_GATE_H

#include <stdbool.h>

#include "preparation.h"

#if SM_NEEDS_HEARTBEAT

/* One lead's raw samples over a window. The sums are taken from its `first`, which keeps them precise. */
typedef struct {
  float first, previous, low, high, sum, squares, slope_squares;
} sm_raw_lead;

typedef struct {
  sm_raw_lead leads[SM_CHANNELS];
  uint32_t count;
} sm_raw_window;

/* The raw samples run ahead of the filtered ones, so the next window's begin before this one is complete. */
typedef struct {
  sm_raw_window newer, older;
  uint32_t window_phase;
  /* In the run's prepared samples: where the next raw one lies, the newest long dropout, and the end of the one before.
   */
  uint32_t position, position_phase, dropout_start, dropout_stop, earlier_dropout_stop;
} sm_heartbeat_gate;

void sm_gate_start(sm_heartbeat_gate *gate);

/* Takes each raw sample of a run. `absent` counts the samples that have just been missing. */
void sm_gate_put_raw(sm_heartbeat_gate *gate, const float *sample, uint32_t absent);

/* Tells whether the window that an sm_state keeps has a heartbeat. Always true for a model that needs none.
   `start` is the place of its first sample in the run. */
bool sm_is_readable(const sm_heartbeat_gate *gate, const sm_kept *window, uint32_t start);

#else

typedef uint8_t sm_heartbeat_gate;

#define sm_gate_start(gate) ((void)(gate))
#define sm_gate_put_raw(gate, sample, absent) ((void)(gate))
#define sm_is_readable(gate, window, start) true

#endif

#endif
