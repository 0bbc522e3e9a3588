#include "signal_path.h"

#include "../config.h"
#include "conditioning.h"
#include "decision.h"
#include "model.h"
#include "preparation.h"

#if SM_STREAMS

#define LOST UINT32_MAX

/* A run lasts until the signal has been absent for SM_FLAT_SAMPLES. Its model-rate samples count from 0. */
static struct {
  bool active;
  uint32_t start;        /* the number of its first raw sample in the stream */
  uint32_t origin, held; /* its first and its last usable raw value */
  uint32_t absent;       /* raw samples since that last one */
  uint32_t window_start; /* the model-rate sample that is in sm_window[0] */
  uint32_t filled;
  uint32_t judged; /* samples before this one have had their verdict, or never will */
  bool window_due;
  sm_verdict newest_verdict;
} run;

static const sm_path_listener *listener;
static uint32_t next_sample, previous_raw, repeats;
static const char *fault;

static void start_run(uint32_t raw) {
  __builtin_memset(&run, 0, sizeof run);
  run.active = true;
  run.start = next_sample;
  run.origin = raw;
  run.newest_verdict = SM_NO_VERDICT_YET;
  sm_conditioning_start();
}

static void add_to_window(float value) {
  if (listener->prepared) {
    listener->prepared(run.start, run.window_start + run.filled, value, run.absent ? SM_NO_SIGNAL : run.newest_verdict);
  }
  sm_window[run.filled++] = value;
  if (run.filled == SM_WINDOW + SM_HOP) {
    __builtin_memmove(sm_window, sm_window + SM_HOP, SM_WINDOW * sizeof(float));
    run.window_start += SM_HOP;
    run.filled = SM_WINDOW;
  }
  if (run.filled == SM_WINDOW) run.window_due = true;
}

void sm_path_put(uint32_t raw) {
  repeats = raw == previous_raw && raw != LOST ? repeats + 1 : 1;
  previous_raw = raw;
  bool flat = repeats >= SM_FLAT_SAMPLES;
  bool in_range = SM_SENSOR_ANALOG ? raw != LOST : raw >= SM_NO_FINGER && raw < SM_FULL_SCALE;
  if (in_range && !flat) {
    if (!run.active) start_run(raw);
    run.held = raw;
    run.absent = 0;
  } else if (flat || ++run.absent >= SM_FLAT_SAMPLES) {
    run.active = false;
  }
  next_sample++;
  if (!run.active) {
    if (listener->no_signal) listener->no_signal(1);
    return;
  }
  float level = (float)(int32_t)(run.held - run.origin);
  sm_conditioning_put(SM_SENSOR_ANALOG ? level : -level);
  for (float value; sm_conditioning_take(&value);) add_to_window(value);
}

void sm_path_skip(uint32_t count) {
  for (; count && run.active; count--) sm_path_put(LOST);
  previous_raw = LOST;
  next_sample += count;
  if (count && listener->no_signal) listener->no_signal(count);
}

bool sm_path_window_is_due(void) { return run.window_due; }

void sm_path_judge(void) {
  const uint32_t stop = SM_WINDOW - SM_MARGIN, name = run.start, start = run.window_start;
  const uint32_t owed = run.judged > start ? run.judged - start : 0;
  run.judged = start + stop;
  run.window_due = false;
  sm_prepare_spectrum(sm_prepare_channel(0));
  if ((fault = sm_model_invoke(listener->after_layer))) return;
  float probabilities[SM_SMOOTHER_BATCH];
  uint8_t verdicts[SM_SMOOTHER_BATCH];
  sm_smoother smoother;
  sm_smoother_start(&smoother);
  while (smoother.position < stop) {
    uint32_t batch = smoother.position;
    sm_smoother_next(&smoother, probabilities);
    uint32_t first = batch > owed ? batch : owed, end = smoother.position < stop ? smoother.position : stop;
    if (first >= end) continue;
    sm_verdicts found = {name, start + SM_WINDOW, start + first, end - first, probabilities + (first - batch), verdicts};
    for (uint32_t index = 0; index < found.count; index++) verdicts[index] = found.probabilities[index] > sm_thresholds[0];
    if (listener->verdicts) listener->verdicts(&found);
    if (name == run.start) run.newest_verdict = verdicts[found.count - 1];
  }
}

void sm_path_start(const sm_path_listener *wanted) {
  __builtin_memset(&run, 0, sizeof run);
  listener = wanted;
  next_sample = 0;
  previous_raw = LOST;
  fault = 0;
}

const char *sm_path_fault(void) { return fault; }

#endif
