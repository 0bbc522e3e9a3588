#include "signal_path.h"

#include "../config.h"
#include "beats.h"
#include "conditioning.h"
#include "judging.h"
#include "pulse_guard.h"
#include "settling.h"

#if SM_STREAMS

#define LOST UINT32_MAX

static const sm_path_listener *listener;
static const char *fault;

static struct {
  uint32_t next; /* the number of the next sample */
  uint32_t previous, repeats;
  uint32_t held, absent; /* the last usable value, and how many samples have come since */
  bool has_signal;
  sm_settling settling;
} sensor;

/* A run lasts until the signal has been absent for SM_FLAT_SAMPLES, or the settling rule starts the next. */
static struct {
  uint32_t start, origin; /* the number and the value of its first raw sample */
  uint32_t prepared;
  sm_verdict newest_verdict;
  sm_conditioning conditioning;
  sm_pulse_guard guard;
  sm_beats beats;
} run;

/* The run whose window the model is working on. Another may begin meanwhile. */
static uint32_t window_run;

static void report_heart_rates(void) {
  for (sm_heart_rate rate; sm_beats_take_rate(&run.beats, &rate);) {
    if (listener->heart_rate) listener->heart_rate(rate.second * SM_SENSOR_HZ, rate.bpm);
  }
}

static void decide(uint32_t seen, uint32_t first, const float *probabilities, uint32_t count) {
  uint8_t verdicts[SM_JUDGING_BATCH];
  for (uint32_t index = 0; index < count; index++) {
    bool clean = !(probabilities[index] > sm_thresholds[0]) && sm_pulse_guard_allows(&run.guard, first + index);
    sm_beats_judge(&run.beats, first + index, clean);
    verdicts[index] = run.newest_verdict = clean ? SM_CLEAN : SM_ARTIFACT;
  }
  if (listener->verdicts) listener->verdicts(&(sm_verdicts){run.start, seen, first, count, probabilities, verdicts});
  report_heart_rates();
}

/* Once another run has begun, the window's beats are gone. So is the guard's memory, without which nothing is clean. */
static void decide_window(uint32_t seen, uint32_t first, const float *probabilities, uint32_t count) {
  if (window_run == run.start) {
    decide(seen, first, probabilities, count);
  } else if (!SM_SETTLING && listener->verdicts) {
    uint8_t verdicts[SM_JUDGING_BATCH];
    for (uint32_t index = 0; index < count; index++) verdicts[index] = probabilities[index] > sm_thresholds[0];
    listener->verdicts(&(sm_verdicts){window_run, seen, first, count, probabilities, verdicts});
  }
}

static void start_run(void) {
  run.start = sensor.next;
  run.origin = sensor.held;
  run.prepared = 0;
  run.newest_verdict = SM_NO_VERDICT_YET;
  sm_conditioning_start(&run.conditioning);
  sm_pulse_guard_start(&run.guard);
  sm_beats_start(&run.beats, run.start);
  sm_judging_start();
}

static void end_run(void) {
  if (!fault) fault = sm_judging_finish(decide);
}

static void pass_on_prepared(void) {
  sm_conditioned sample;
  sm_conditioning_take(&run.conditioning, &sample);
  sm_pulse_guard_put(&run.guard, sample.filtered);
  sm_beats_put(&run.beats, sample.slope);
  if (listener->prepared) {
    listener->prepared(run.start, run.prepared, sample.value, sensor.absent ? SM_NO_SIGNAL : run.newest_verdict);
  }
  run.prepared++;
  if (!fault) fault = sm_judging_put(sample.value, decide);
}

static void extend_run(void) {
  float level = (float)(int32_t)(sensor.held - run.origin);
  /* More blood lets less light through, so the MAX30102's pulses point down. */
  if (!SM_SENSOR_ANALOG) level = -level;
  sm_conditioning_put(&run.conditioning, level);
  sm_pulse_guard_put_raw(&run.guard, level);
  while (sm_conditioning_is_ready(&run.conditioning)) pass_on_prepared();
}

/* A short dropout is bridged with the last value. After a long one the filter starts afresh, because the step when
   a finger returns would ring through it. Returns whether there is a run for this sample. */
static bool follow_sensor(uint32_t raw) {
  sensor.repeats = raw == sensor.previous && raw != LOST ? sensor.repeats + 1 : 1;
  sensor.previous = raw;
  bool flat = sensor.repeats >= SM_FLAT_SAMPLES;
  bool in_range = SM_SENSOR_ANALOG ? raw != LOST : raw >= SM_NO_FINGER && raw < SM_FULL_SCALE;
  if (in_range && !flat) {
    sensor.held = raw;
    sensor.absent = 0;
    if (sensor.has_signal) return true;
    sensor.has_signal = true;
    sm_settling_start(&sensor.settling);
    start_run();
  } else if (sensor.has_signal && (flat || ++sensor.absent >= SM_FLAT_SAMPLES)) {
    sensor.has_signal = false;
    end_run();
  }
  return sensor.has_signal;
}

void sm_path_put(const uint32_t *raw, uint32_t count) {
  for (const uint32_t *end = raw + count; raw < end; raw++, sensor.next++) {
    if (!follow_sensor(*raw)) {
      if (listener->no_signal) listener->no_signal(1);
      continue;
    }
    if (sm_settling_restarts(&sensor.settling, (float)sensor.held)) {
      end_run();
      start_run();
    }
    extend_run();
  }
}

void sm_path_skip(uint32_t count) {
  for (; count && sensor.has_signal; count--) sm_path_put(&(const uint32_t){LOST}, 1);
  if (!count) return;
  sensor.previous = LOST;
  sensor.next += count;
  if (listener->no_signal) listener->no_signal(count);
}

void sm_path_start(const sm_path_listener *wanted) {
  listener = wanted;
  fault = 0;
  sensor.next = 0;
  sensor.previous = LOST;
  sensor.has_signal = false;
  sm_judging_start();
}

bool sm_path_window_is_due(void) { return sm_judging_window_is_due(); }

void sm_path_judge(void) {
  window_run = run.start;
  if (!fault) fault = sm_judging_run_window(decide_window, listener->after_layer);
}

const char *sm_path_fault(void) { return fault; }

#endif
