/* From a sensor's raw counts to verdicts and heart rate. `smolk segment` is its desktop twin.
   It calls neither the link nor a port: all that it finds goes to a listener. */
#ifndef SM_SIGNAL_PATH_H
#define SM_SIGNAL_PATH_H

#include <stdbool.h>
#include <stdint.h>

#include "beats.h"
#include "conditioning.h"
#include "pulse_guard.h"
#include "settling.h"

#if SM_STREAMS

typedef enum { SM_CLEAN, SM_ARTIFACT, SM_NO_SIGNAL, SM_NO_VERDICT_YET } sm_verdict;

/* A run is a stretch over which the filter has not restarted. It is named by the number of its first raw sample, and
   its samples at the model's rate count from 0. */
typedef struct {
  uint32_t run;
  uint32_t seen; /* how many of the run's samples had reached the model */
  uint32_t first, count;
  const float *probabilities;
  const uint8_t *verdicts;
} sm_verdicts;

/* Any of these may be NULL. */
typedef struct {
  /* A filtered sample, with the newest verdict, which is that of an earlier one. */
  void (*prepared)(uint32_t run, uint32_t index, float value, sm_verdict newest);
  /* So many raw samples belong to no run. */
  void (*no_signal)(uint32_t count);
  void (*verdicts)(const sm_verdicts *batch);
  /* Over the 8 s that end at raw sample `end`. 0 means that the rate is not known. */
  void (*heart_rate)(uint32_t end, float bpm);
  /* Called by sm_path_judge after each of the model's layers. It may put samples in. */
  void (*after_layer)(uint32_t layer);
} sm_path_listener;

/* The caller owns this, and reads only `fault`. The model's buffers are static, so one path runs at a time. */
typedef struct {
  const char *fault; /* NULL, or why the model failed */
  const sm_path_listener *listener;
  struct {
    uint32_t next; /* the number of the next sample */
    uint32_t previous, repeats;
    float held;      /* the last usable value */
    uint32_t absent; /* samples since that one */
    bool has_signal;
  } sensor;
  /* A run lasts until the signal has been absent for SM_FLAT_SAMPLES, or the settling rule starts the next. */
  struct {
    uint32_t start; /* the number of its first raw sample */
    float origin;   /* and that sample's value */
    uint32_t prepared;
    sm_verdict newest_verdict;
  } run;
  uint32_t window_run; /* the run whose window the model is working on; another may begin meanwhile */
  sm_conditioning conditioning;
  sm_settling settling;
  sm_pulse_guard guard;
  sm_beats beats;
} sm_path;

/* Raw samples count from 0 again. The listener must outlive the stream. */
void sm_path_start(sm_path *path, const sm_path_listener *listener);

/* The next samples at SM_SENSOR_HZ, or so many that were lost. Several at a time cost less than one by one. */
void sm_path_put(sm_path *path, const uint32_t *raw, uint32_t count);
void sm_path_skip(sm_path *path, uint32_t count);

/* A model without a streaming form takes too long to run inside sm_path_put, so judge its window when one is due. */
bool sm_path_window_is_due(void);
void sm_path_judge(sm_path *path);

#endif
#endif
