/* Turns the engine's output into labels, as tinyml_smolk/tasks/decisions.py does. */
#ifndef SM_DECISION_H
#define SM_DECISION_H

#include <stdbool.h>

#include "../engines/engine.h"
#include "../model/signal_constants.h"

#define SM_SMOOTHER_BATCH 32

/* Writes SM_PREDICTION_BYTES: a byte for each position or label, or a classifier's class in two. Values have none. */
void sm_decide(const sm_tensor *output, uint8_t *labels);

/* Of the samples in the smoothing filter's span, about its centre. */
typedef struct {
  int32_t sum;
  int64_t first, second;
} sm_moments;

/* Walks along a mask's smoothed outputs. Logits are smoothed as they are, and sm_thresholds are in their units. */
typedef struct {
  sm_tensor output;
  uint32_t position;
  float gain; /* from a float output to the whole numbers in `moments` */
  sm_moments moments;
  float edge[4]; /* the cubic that stands in at the nearer end */
} sm_smoother;

void sm_smoother_start(sm_smoother *smoother, const sm_tensor *output);
/* Gives the next probabilities, at most SM_SMOOTHER_BATCH, and returns how many: 0 at the end. */
uint32_t sm_smoother_next(sm_smoother *smoother, float *probabilities);

/* The same filter over a stream, which has a start and no end. */
typedef struct {
  float values[2 * SM_SMOOTHING + 1];
  uint32_t next;
  bool is_full;
} sm_running_smoother;

static inline void sm_running_smoother_start(sm_running_smoother *smoother) {
  smoother->next = 0;
  smoother->is_full = false;
}

/* Writes the smoothed values that this one completes, at most SM_SMOOTHING / 2 + 1, and returns how many. */
#if SM_SMOOTHING
uint32_t sm_running_smoother_put(sm_running_smoother *smoother, float value, float *smoothed);
#else
static inline uint32_t sm_running_smoother_put(sm_running_smoother *smoother, float value, float *smoothed) {
  (void)smoother;
  *smoothed = value;
  return 1;
}
#endif

#endif
