/* The streaming form, which computes each sample once. */
#include "judging.h"
#include "step.h"

#if SM_STREAMS && SM_STEPS

/* The pulse guard looks a second ahead, so the outputs of a model that looks less far have to wait for it. */
#define GUARD_LAG (SM_SETTLING ? 2 * SM_BLOCK : 0)
#define HELD_BACK (GUARD_LAG > SM_STEP_LAG ? GUARD_LAG - SM_STEP_LAG : 0)

static sm_step_state model;
static float samples[SM_STEP_SAMPLES], outputs[HELD_BACK + SM_STEP_MOST_RESULTS];
static uint32_t seen, filled, waiting, given;

void sm_judging_start(void) {
  sm_step_reset(&model);
  seen = filled = waiting = given = 0;
}

static const char *take_step(sm_judging_sink sink, void *context, uint32_t held_back) {
  uint32_t count;
  const char *fault = sm_step(&model, samples, outputs + waiting, &count, 0);
  if (fault) return fault;
  filled = 0;
  waiting += count;
  uint32_t ready = waiting > held_back ? waiting - held_back : 0;
  if (ready > seen - given) ready = seen - given;
  for (uint32_t first = 0; first < ready; first += count) {
    count = ready - first < SM_JUDGING_BATCH ? ready - first : SM_JUDGING_BATCH;
    sink(context, seen, given + first, outputs + first, count);
  }
  given += ready;
  waiting -= ready;
  for (uint32_t index = 0; index < waiting; index++) outputs[index] = outputs[ready + index];
  return 0;
}

const char *sm_judging_put(float value, sm_judging_sink sink, void *context) {
  samples[filled++] = value;
  seen++;
  return filled == SM_STEP_SAMPLES ? take_step(sink, context, HELD_BACK) : 0;
}

/* Zeros push the last outputs through. A run that ended before its first output is too short to judge. */
const char *sm_judging_finish(sm_judging_sink sink, void *context) {
  const char *fault = 0;
  while (given && given < seen && !fault) {
    while (filled < SM_STEP_SAMPLES) samples[filled++] = 0;
    fault = take_step(sink, context, 0);
  }
  return fault;
}

bool sm_judging_window_is_due(void) { return false; }

const char *sm_judging_run_window(sm_judging_sink sink, void *context, void (*after_layer)(uint32_t layer)) {
  (void)sink;
  (void)context;
  (void)after_layer;
  return 0;
}

#endif
