/* Feeds the sensor's samples to the library, and counts the cycles that it takes. */
#ifndef SM_STREAM_H
#define SM_STREAM_H

#include "../library.h"
#include "sensor.h"

void sm_stream_stop(void);

/* False if there is time to rest. */
bool sm_stream_poll(void);

#if SM_STREAMS

/* A batch of samples, or of their prepared channels, fits one event. */
#define SM_STREAM_BATCH (SM_WIDE_SAMPLES ? 8 : 32)

/* Where a stream goes: to the host, or to the LED and the Serial Plotter. */
typedef struct {
  sm_listener path; /* its `after_layer` is the stream's to set */
  /* These may be NULL. The first gets raw samples before the path does; the second follows once it has had them. */
  void (*samples)(uint32_t first, const sm_sample *samples, uint32_t count);
  void (*caught_up)(void);
} sm_stream_output;

/* The model sees (count - zero) * gain. Motion keeps its own units. */
typedef struct {
  float zero, gain;
} sm_units;

typedef struct {
  uint32_t samples; /* that belonged to a run; the rest cost next to nothing */
  uint64_t cycles, waits;
} sm_stream_work;

/* What options.h and the sensor's polarity make them. */
sm_units sm_stream_own_units(void);

void sm_stream_start(const sm_stream_output *output, sm_units units);
bool sm_stream_goes_to(const sm_stream_output *output);

/* NULL, or why the model stopped the stream. */
const char *sm_stream_fault(void);

/* A listener brackets its input and output with these, to keep them out of the path's cycles. */
void sm_stream_pause_count(void);
void sm_stream_resume_count(void);
sm_stream_work sm_stream_work_so_far(void);

#endif
#endif
