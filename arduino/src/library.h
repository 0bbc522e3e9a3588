/* A model with its whole signal path: resampling, filter, normalisation, the network, and the decision.

   All that changes lives in an sm_state that you own, so any number can run side by side. Nothing here uses the heap,
   a clock or a pin.

     static sm_state model;
     sm_start(&model, NULL, NULL);
     if (sm_push(&model, &sample, 1)) puts(sm_label_name(sm_newest(&model)->label));

   The model's numbers are macros:

     SM_SENSOR_HZ        samples a second that you push
     SM_CHANNELS         floats in one sample; several samples lie one after another
     SM_WINDOW_SAMPLES   samples that sm_run_window reads
     SM_RATE_HZ          samples a second after resampling
     SM_WINDOW           such samples in the model's window
     SM_PER_SAMPLE       1 if there is a result for each of those, 0 if there is one for a window
     SM_HOP              such samples from one window to the next
     SM_RESULTS          results for a window
     SM_VALUES           numbers in a result: probabilities, or values in the model's own units
     SM_MODEL_NAME       and SM_MODEL_HASH, as in the bundle's manifest */
#ifndef SM_LIBRARY_H
#define SM_LIBRARY_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "config.h"
#include "core/portable.h"
#include "model/signal_constants.h"

#ifdef __cplusplus
extern "C" {
#endif

/* A label is the number of a class, or one of these. */
enum {
  SM_NO_LABEL = -1,   /* the model gives values and no classes, or none of its classes applies */
  SM_UNREADABLE = -2, /* there is a signal, but not one that the model can read */
  SM_NO_SIGNAL = -3,  /* the sensor is out of range or stuck */
  SM_WAITING = -4     /* too little signal so far */
};

/* The model sees (sample - zero) * gain. A sample outside lowest..highest, or a NaN, counts as missing. */
typedef struct {
  float zero, gain, lowest, highest;
} sm_sensor;

/* A MAX30102's LED current, from 200 to 51000 uA, and its converter's range: 2048, 4096, 8192 or 16384 nA. Our driver
   sets the sensor so. If another driver sets it up, define these in options.h as that one has them. */
#ifndef SM_MAX30102_LED_UA
#define SM_MAX30102_LED_UA 6200
#endif
#ifndef SM_MAX30102_RANGE_NA
#define SM_MAX30102_RANGE_NA 4096
#endif

/* The current as its register holds it, in steps of 200 uA. */
#define SM_MAX30102_LED_STEPS ((SM_MAX30102_LED_UA + 100) / 200)

/* Fewer counts than this mean no finger. SM_NO_FINGER holds for the default settings, and counts grow with the current
   and shrink with the range. The level stops at half the full scale, which leaves room for a pulse. */
#define SM_MAX30102_SCALED_LEVEL (SM_NO_FINGER * 4096LL * SM_MAX30102_LED_STEPS / 31 / SM_MAX30102_RANGE_NA)
#define SM_MAX30102_NO_FINGER \
  (SM_MAX30102_SCALED_LEVEL < SM_FULL_SCALE / 2 ? SM_MAX30102_SCALED_LEVEL : SM_FULL_SCALE / 2)

/* For a MAX30102's infrared counts: it turns the pulse upright, and knows when no finger is there.
   core/max30102.h has a driver for it. */
extern const sm_sensor sm_max30102;

/* Its registers 0x08 and 0x0A for 18 bits at SM_SENSOR_HZ, if that is 25, 50, 100, 200 or 400. At 25 it averages. */
#define SM_MAX30102_FIFO (SM_SENSOR_HZ < 50 ? 0x20 : 0)
#define SM_MAX30102_RANGE_CODE \
  ((SM_MAX30102_RANGE_NA > 2048) + (SM_MAX30102_RANGE_NA > 4096) + (SM_MAX30102_RANGE_NA > 8192))
#define SM_MAX30102_RATE_CODE ((SM_SENSOR_HZ > 50) + (SM_SENSOR_HZ > 100) + (SM_SENSOR_HZ > 200))
#define SM_MAX30102_SAMPLING (SM_MAX30102_RANGE_CODE << 5 | SM_MAX30102_RATE_CODE << 2 | 0x03)

typedef struct {
  int32_t label;
  float values[SM_VALUES]; /* 0 while waiting, and without signal */
  float heart_rate_bpm;    /* 0 where it is not known; only an artifact segmenter and a heart rate model find it */
} sm_reading;

/* Some results in a row. A run is a stretch of signal over which the filter has not restarted. */
typedef struct {
  uint32_t run;         /* the number of the run's first sample, counted from sm_start */
  uint32_t seen;        /* how much of the run the model had been given; this and the next two are at SM_RATE_HZ */
  uint32_t first, span; /* result i covers `span` samples from first + i * span on */
  uint32_t count;
  const float *values; /* SM_VALUES for each result */
  const int16_t *labels;
} sm_results;

/* For those who want every result. Any function may be NULL. What they are given lasts only for the call. */
typedef struct {
  void *context;
  void (*results)(void *context, const sm_results *results);
  /* Once a second, over the 8 s that end at sample `end`. 0 means that the rate is not known. */
  void (*heart_rate)(void *context, uint32_t end, float bpm);
  /* Each resampled and filtered sample of a run, with the newest label, which is that of an earlier one. */
  void (*prepared)(void *context, uint32_t run, uint32_t index, const float *channels, int32_t label);
  /* So many samples belong to no run. */
  void (*no_signal)(void *context, uint32_t count);
  /* After each layer of a window that sm_work runs. It may call sm_feed and sm_skip, and nothing else. */
  void (*after_layer)(void *context, uint32_t layer);
} sm_listener;

/* Its fields are private. It holds the arena, so make it static or global, and do not move it once started. */
typedef struct sm_state sm_state;

/* The state's size depends on the engine, so code that was built for the other one must fail to link. */
#if SM_ENGINE_TFLM
#define sm_start sm_start_with_tflm
#endif

/* Call this first, and again to start afresh. A NULL `sensor` takes the samples as they are, and `listener` may be
   NULL too; both are copied. Returns NULL, or a sentence that says why the model cannot run. */
const char *sm_start(sm_state *state, const sm_sensor *sensor, const sm_listener *listener);

/* Takes the next `count` samples, and runs the model whenever it is due. True if sm_newest has news. */
bool sm_push(sm_state *state, const float *samples, uint32_t count);

/* Says that the next `count` samples were lost. Up to half a second is bridged. */
void sm_skip(sm_state *state, uint32_t count);

/* At the end of a recording: gives the results that were waiting for more signal. True if sm_newest has news. */
bool sm_finish(sm_state *state);

const sm_reading *sm_newest(const sm_state *state);

/* The name of a label, and of each of a result's values. */
const char *sm_label_name(int32_t label);
const char *sm_value_name(uint32_t index);

/* For a multi-label model, whose label is only the likeliest of the classes that apply. */
bool sm_class_applies(const float *values, uint32_t index);

/* NULL, or why the model has stopped. */
const char *sm_fault(const sm_state *state);

/* One whole window on its own: SM_WINDOW_SAMPLES samples in, SM_RESULTS * SM_VALUES values and SM_RESULTS labels
   out. Either may be NULL; sm_newest gives the last result. Any stream on this state starts afresh afterwards.
   Returns NULL, or what went wrong. */
const char *sm_run_window(sm_state *state, const float *samples, float *values, int16_t *labels);

/* The same for a window that is already resampled and filtered: SM_WINDOW floats of one channel, then of the next. */
const char *sm_run_prepared(sm_state *state, const float *window, float *values, int16_t *labels);

/* sm_push in two parts, for a model that takes longer than your sensor can wait. sm_feed never runs a whole window.
   sm_work runs one that is due, and returns whether there was one. Windows that wait too long are skipped. */
void sm_feed(sm_state *state, const float *samples, uint32_t count);
bool sm_work(sm_state *state);

#include "core/max30102.h"
#include "core/state.h"

#ifdef __cplusplus
}
#endif

#endif
