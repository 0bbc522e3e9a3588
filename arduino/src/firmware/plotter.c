#include "plotter.h"

#include "../core/results.h"
#include "../ports/port.h"
#include "instance.h"
#include "stream.h"

#if SM_STREAMS

/* The plotter has one axis, so labels and probabilities are drawn as high as the signal's recent peaks. */
#define PEAK_DECAY (1 - 0.2f / SM_RATE_HZ)
#define BLINK_MICROS 500000u

/* Running normalisation leaves values near 1, which one decimal would blur and the heart rate would dwarf. */
#define SIGNAL_GAIN (SM_RUNNING && SM_MARKS_ARTIFACTS ? 100.0f : 1.0f)
#define STEPS_IN_ONE (SM_MARKS_ARTIFACTS ? 10u : 1000u)

/* The plotter draws eight traces at most. */
#define MOST_TRACES 6
#define TRACES (SM_VALUES < MOST_TRACES ? SM_VALUES : MOST_TRACES)
#define LONGEST_NAME 16
#define FIELD_BYTES (LONGEST_NAME + 16)

/* A model that follows the wave has its outputs drawn beside the samples that they belong to. */
#define DELAYS_SIGNAL (SM_PER_SAMPLE && !SM_MARKS_ARTIFACTS)
#define DELAY_SAMPLES (DELAYS_SIGNAL ? SM_WINDOW + SM_HOP : 1)

static sm_led led;
static float delayed[DELAY_SAMPLES];

static char *append_name(char *end, const char *name) {
  for (int left = LONGEST_NAME; *name && left; name++, left--) {
    *end++ = (unsigned char)*name <= ' ' || *name == ',' || *name == ':' ? '_' : *name;
  }
  *end++ = ':';
  return end;
}

static char *append_field(char *end, const char *name, float value) {
  end = append_name(end, name);
  int32_t steps = sm_clamp(sm_round(STEPS_IN_ONE * value), -INT32_MAX, INT32_MAX);
  if (steps < 0) {
    *end++ = '-';
  }
  uint32_t rest = (uint32_t)(steps < 0 ? -steps : steps);
  uint32_t place = STEPS_IN_ONE;
  while (rest / place >= 10) {
    place *= 10;
  }
  for (; place; place /= 10) {
    if (place == STEPS_IN_ONE / 10) {
      *end++ = '.';
    }
    *end++ = (char)('0' + rest / place % 10);
  }
  *end++ = ',';
  return end;
}

static void light(int32_t label) {
  sm_led wanted = label > 0 ? SM_LED_ARTIFACT : label >= SM_NO_LABEL ? SM_LED_CLEAN : SM_LED_NO_SIGNAL;
  if (label == SM_WAITING && sm_port_micros() / BLINK_MICROS % 2) {
    wanted = SM_LED_OFF;
  }
  if (wanted != led) {
    sm_port_led(led = wanted);
  }
}

static void show(float signal, int32_t label, const float *values) {
  static float peak;
  peak *= PEAK_DECAY;
  if (signal > peak) {
    peak = signal;
  }
  const float height = peak > 1 ? peak : 1;

  char line[(MOST_TRACES + 2) * FIELD_BYTES];
  char *end = append_field(line, "signal", signal);
  if (SM_MARKS_ARTIFACTS) {
    end = append_field(end, sm_value_name(0), label == SM_ARTIFACT ? height : 0);
  }
  for (uint32_t index = 0; !SM_MARKS_ARTIFACTS && index < TRACES; index++) {
    const float value = label < SM_NO_LABEL ? 0 : values[index];
    end = append_field(end, sm_value_name(index), SM_LABELS ? height * value : value);
  }
  end = append_field(end, "no_signal", label == SM_NO_SIGNAL || label == SM_UNREADABLE ? height : 0);
  const float bpm = label < 0 ? 0 : sm_newest(&sm_instance)->heart_rate_bpm;
  if (SM_MARKS_ARTIFACTS) {
    end = append_field(end, "heart_rate", bpm);
  }
  end[-1] = '\n';
  sm_port_write((const uint8_t *)line, (uint32_t)(end - line));
}

static void show_prepared(void *context, uint32_t run, uint32_t index, const float *channels, int32_t label) {
  (void)context;
  (void)run;
  delayed[index % DELAY_SAMPLES] = channels[0];
  if (!DELAYS_SIGNAL || label == SM_WAITING) {
    show(SIGNAL_GAIN * channels[0], label, sm_newest(&sm_instance)->values);
  }
  light(label);
}

static void show_results(void *context, const sm_results *results) {
  (void)context;
  for (uint32_t index = 0; DELAYS_SIGNAL && index < results->count; index++) {
    const float signal = delayed[(results->first + index) % DELAY_SAMPLES];
    show(signal, results->labels[index], results->values + index * SM_VALUES);
  }
}

static void show_no_signal(void *context, uint32_t count) {
  (void)context;
  (void)count;
  show(0, SM_NO_SIGNAL, 0);
  light(SM_NO_SIGNAL);
}

static const sm_stream_output to_plotter = {
    .path = {.prepared = show_prepared, .results = show_results, .no_signal = show_no_signal},
};

void sm_stream_to_plotter(void) {
  led = SM_LED_OFF;
  sm_stream_start(&to_plotter, sm_stream_own_units());
}

void sm_plotter_forget_led(void) {
  led = SM_LED_FAULT;
}

#endif
