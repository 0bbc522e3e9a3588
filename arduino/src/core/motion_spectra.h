/* Turns a window of a pulse and three axes of acceleration into the spectra from which a network finds the heart rate.
   tinyml_smolk/signal/motion_spectra.py is the reference implementation, and names the rows. */
#ifndef SM_MOTION_SPECTRA_H
#define SM_MOTION_SPECTRA_H

#include <stdbool.h>
#include <stdint.h>

#include "../engines/engine.h"
#include "../model/signal_constants.h"

#if SM_TRACKS_RATE

/* Zeros stand between the channels, so that a correlation may read past a channel's end. */
#define SM_MOTION_PAD ((SM_MOTION_LAGS - 1) * SM_MOTION_LAG_STEP)
#define SM_MOTION_STRIDE (SM_MOTION_PAD + SM_WINDOW)

typedef struct {
  float work[(SM_CHANNELS + 1) * SM_MOTION_STRIDE]; /* the channels, and then the cleaned pulse */
  float spare[SM_WINDOW];                           /* for the first two power spectra */
  bool is_whole;                                    /* the last channel has been put */
  bool rhythms[SM_MOTION_BINS];                     /* the bins at which the wearer moves, in the last spectra */
} sm_motion_spectra;

/* Copies one channel's SM_WINDOW filtered samples. Put the channels in order. */
void sm_motion_put(sm_motion_spectra *state, const float *window, uint32_t channel);

/* Once all channels are in, uses them up and writes SM_MOTION_ROWS rows of SM_MOTION_BINS values to `input`. */
void sm_motion_write(sm_motion_spectra *state, const sm_tensor *input);

#endif
#endif
