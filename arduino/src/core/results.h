/* Turns the model's output into the results that the caller is given. */
#ifndef SM_RESULTS_H
#define SM_RESULTS_H

#include "../library.h"
#include "decision.h"
#include "outputs.h"

/* A mask's labels. */
enum { SM_CLEAN, SM_ARTIFACT };

/* The most results that are given at a time. */
#define SM_RESULT_BATCH (!SM_PER_SAMPLE ? 1 : SM_VALUES <= 4 ? 32 : 4)

/* Walks along a window's results. */
typedef struct {
  sm_smoother smoother;
  uint32_t smoothed_from;
  float smoothed[SM_SMOOTHING ? SM_SMOOTHER_BATCH : 1];
} sm_reader;

/* Runs the window that is in the model's input. False if that failed, which stops the stream. */
bool sm_run_model(sm_state *state);

/* Points `reader` at the window's first result. */
void sm_start_reading(sm_state *state, sm_reader *reader);

/* Writes the values of the window's result `index`, and returns its label. Read the results in order. */
int32_t sm_read_result(sm_reader *reader, uint32_t index, float *values);

/* Does the same for a model with one output for each sample, from that output after any smoothing. */
SM_INLINE int32_t sm_result_of(float output, float *value) {
  *value = SM_RETURNS == SM_PROBABILITIES ? output : sm_probability(output);
  return SM_HAS_LABELS ? output > sm_thresholds[0] : SM_NO_LABEL;
}

/* Lets the pulse guard overrule the labels, and passes the results on. The arguments are those of an sm_results. */
void sm_give_results(sm_state *state, uint32_t run, uint32_t seen, uint32_t first, uint32_t count, const float *values,
                     int16_t *labels);

/* Makes this the newest reading. NULL `values` are zeros, with no heart rate. */
void sm_set_newest(sm_state *state, int32_t label, const float *values);

#endif
