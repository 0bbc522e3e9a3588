/* Defines the private fields of sm_state. The library's header includes this, after its own types. */
#ifndef SM_STATE_H
#define SM_STATE_H

#include "beats.h"
#include "conditioning.h"
#include "heartbeat_gate.h"
#include "inference.h"
#include "model.h"
#include "preparation.h"
#include "pulse_guard.h"
#include "settling.h"

struct sm_state {
  const char *fault;
  sm_listener listener;
  sm_sensor sensor;
  struct {
    uint32_t next;            /* the number of the next sample */
    uint32_t repeats, absent; /* samples that equal the previous one, and samples since the last usable one */
    bool has_signal;
    float previous[SM_CHANNELS]; /* as it came */
    float held[SM_CHANNELS];     /* the last usable sample, in the model's units */
  } input;
  /* A run lasts until the signal has been absent for SM_FLAT_SAMPLES, or the settling rule starts the next. */
  struct {
    uint32_t start; /* the number of its first sample */
    uint32_t prepared;
    float origin[SM_CHANNELS]; /* its first sample */
  } run;
  bool has_news;
  sm_reading newest;
  sm_conditioning conditioning[SM_CHANNELS];
  sm_settling settling;
  sm_pulse_guard guard;
  sm_heartbeat_gate gate;
  sm_beats beats;
  sm_inference inference;
  /* Where windows overlap, there is room for newer samples behind the one that is due. */
  sm_kept window[SM_CHANNELS][SM_KEPT];
  sm_model model;
};

#endif
