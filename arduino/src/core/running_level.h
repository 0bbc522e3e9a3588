/* Tracks how large a signal has lately been, as the median of recent RMS levels.
   The reference implementation is tinyml_smolk/signal/running_level.py. */
#ifndef SM_RUNNING_LEVEL_H
#define SM_RUNNING_LEVEL_H

#include <stdint.h>

#include "../model/signal_constants.h"

/* All zeros is a fresh start. */
typedef struct {
  float squares, earlier_squares[SM_LEVEL_SPAN - 1]; /* sums for this block, and for those before it, newest first */
  float levels[SM_LEVEL_MEMORY], sorted[SM_LEVEL_MEMORY];
  float median, glide; /* the glide is the median's last change, for each sample of a block */
  uint32_t filled, blocks, count, oldest;
} sm_running_level;

/* Takes the next sample, and returns the level that applies to it. */
float sm_running_level_next(sm_running_level *state, float value);

#endif
