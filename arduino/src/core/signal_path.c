#include "signal_path.h"

#include "judging.h"
#include "sensor_facts.h"

#if SM_STREAMS

#define LOST UINT32_MAX

static sm_verdict model_verdict(float probability) { return probability > sm_thresholds[0] ? SM_ARTIFACT : SM_CLEAN; }

static void report_heart_rates(sm_path *path) {
  for (sm_heart_rate rate; sm_beats_take_rate(&path->beats, &rate);) {
    if (path->listener->heart_rate) path->listener->heart_rate(rate.second * SM_SENSOR_HZ, rate.bpm);
  }
}

static void decide(void *context, uint32_t seen, uint32_t first, const float *probabilities, uint32_t count) {
  sm_path *path = context;
  uint8_t verdicts[SM_JUDGING_BATCH];
  for (uint32_t index = 0; index < count; index++) {
    bool clean = model_verdict(probabilities[index]) == SM_CLEAN && sm_pulse_guard_allows(&path->guard, first + index);
    sm_beats_judge(&path->beats, first + index, clean);
    verdicts[index] = path->run.newest_verdict = clean ? SM_CLEAN : SM_ARTIFACT;
  }
  sm_verdicts batch = {path->run.start, seen, first, count, probabilities, verdicts};
  if (path->listener->verdicts) path->listener->verdicts(&batch);
  report_heart_rates(path);
}

/* Once another run has begun, the window's beats are gone. So is the guard's memory, without which nothing is clean. */
static void decide_window(void *context, uint32_t seen, uint32_t first, const float *probabilities, uint32_t count) {
  sm_path *path = context;
  if (path->window_run == path->run.start) {
    decide(path, seen, first, probabilities, count);
  } else if (!SM_SETTLING && path->listener->verdicts) {
    uint8_t verdicts[SM_JUDGING_BATCH];
    for (uint32_t index = 0; index < count; index++) verdicts[index] = model_verdict(probabilities[index]);
    path->listener->verdicts(&(sm_verdicts){path->window_run, seen, first, count, probabilities, verdicts});
  }
}

static void start_run(sm_path *path) {
  path->run.start = path->sensor.next;
  path->run.origin = path->sensor.held;
  path->run.prepared = 0;
  path->run.newest_verdict = SM_NO_VERDICT_YET;
  sm_conditioning_start(&path->conditioning);
  sm_pulse_guard_start(&path->guard);
  sm_beats_start(&path->beats, path->run.start);
  sm_judging_start();
}

static void end_run(sm_path *path) {
  if (!path->fault) path->fault = sm_judging_finish(decide, path);
}

static void pass_on_prepared(sm_path *path) {
  sm_conditioned sample;
  sm_conditioning_take(&path->conditioning, &sample);
  sm_pulse_guard_put(&path->guard, sample.filtered);
  sm_beats_put(&path->beats, sample.slope);
  if (path->listener->prepared) {
    sm_verdict newest = path->sensor.absent ? SM_NO_SIGNAL : path->run.newest_verdict;
    path->listener->prepared(path->run.start, path->run.prepared, sample.value, newest);
  }
  path->run.prepared++;
  if (!path->fault) path->fault = sm_judging_put(sample.value, decide, path);
}

static void extend_run(sm_path *path) {
  float level = SM_SENSOR_POINTS_DOWN ? path->run.origin - path->sensor.held : path->sensor.held - path->run.origin;
  sm_conditioning_put(&path->conditioning, level);
  sm_pulse_guard_put_raw(&path->guard, level);
  while (sm_conditioning_is_ready(&path->conditioning)) pass_on_prepared(path);
}

/* A short dropout is bridged with the last value. After a long one the filter starts afresh, because the step when
   a finger returns would ring through it. Returns whether there is a run for this sample. */
static bool follow_sensor(sm_path *path, uint32_t raw) {
  path->sensor.repeats = raw == path->sensor.previous ? path->sensor.repeats + 1 : 1;
  path->sensor.previous = raw;
  bool flat = path->sensor.repeats >= SM_FLAT_SAMPLES;
  bool in_range = SM_SENSOR_IN_RANGE(raw);
  if (in_range && !flat) {
    path->sensor.held = (float)raw;
    path->sensor.absent = 0;
    if (path->sensor.has_signal) return true;
    path->sensor.has_signal = true;
    sm_settling_start(&path->settling);
    start_run(path);
  } else if (path->sensor.has_signal && (flat || ++path->sensor.absent >= SM_FLAT_SAMPLES)) {
    path->sensor.has_signal = false;
    end_run(path);
  }
  return path->sensor.has_signal;
}

void sm_path_put(sm_path *path, const uint32_t *raw, uint32_t count) {
  for (const uint32_t *end = raw + count; raw < end; raw++, path->sensor.next++) {
    if (!follow_sensor(path, *raw)) {
      if (path->listener->no_signal) path->listener->no_signal(1);
      continue;
    }
    if (sm_settling_restarts(&path->settling, path->sensor.held)) {
      end_run(path);
      start_run(path);
    }
    extend_run(path);
  }
}

void sm_path_skip(sm_path *path, uint32_t count) {
  for (; count && path->sensor.has_signal; count--) sm_path_put(path, &(const uint32_t){LOST}, 1);
  if (!count) return;
  path->sensor.previous = LOST;
  path->sensor.next += count;
  if (path->listener->no_signal) path->listener->no_signal(count);
}

void sm_path_start(sm_path *path, const sm_path_listener *listener) {
  path->listener = listener;
  path->fault = 0;
  path->sensor.next = 0;
  path->sensor.previous = LOST;
  path->sensor.has_signal = false;
  sm_judging_start();
}

bool sm_path_window_is_due(void) { return sm_judging_window_is_due(); }

void sm_path_judge(sm_path *path) {
  path->window_run = path->run.start;
  if (!path->fault) path->fault = sm_judging_run_window(decide_window, path, path->listener->after_layer);
}

#endif
