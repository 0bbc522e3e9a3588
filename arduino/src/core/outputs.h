/* Reads values and labels from the model's output tensor, as the task records in tinyml_smolk/tasks/ do. */
#ifndef SM_OUTPUTS_H
#define SM_OUTPUTS_H

#include <stdint.h>

#include "../engines/engine.h"
#include "../model/signal_constants.h"

/* An output has SM_VALUES values at each of SM_OUTPUT_LENGTH positions along time. A window's classes or values are
   all at position 0. */

/* Returns the probability for one output of a mask or a multi-label model, which may be a logit or a logarithm. */
float sm_probability(float output);

/* Writes the SM_VALUES probabilities at one position, or for a task without labels the values as they are.
   A mask's are not smoothed. */
void sm_read_values(const sm_tensor *output, uint32_t position, float *values);

/* Returns the label at one position: the class, or 1 where a mask or a model's only label is set before any smoothing.
   -1 if the task has no single label. */
int32_t sm_label_at(const sm_tensor *output, uint32_t position);

#endif
