/* Finds beats, and the heart rate from those that are clean.
   The reference implementation is tinyml_smolk/signal/beats.py and heart_rate.py. */
#ifndef SM_BEATS_H
#define SM_BEATS_H

#include <stdbool.h>
#include <stdint.h>

#include "../model/signal_constants.h"
#include "float_math.h"

typedef struct {
  uint32_t second; /* of the stream; the rate is for the 8 s that end here */
  float bpm;       /* 0 where it is not known */
} sm_heart_rate;

#if SM_FINDS_BEATS

typedef union {
  float value;
  int32_t bits;
} sm_float_bits;

typedef struct {
  float delays[SM_BEAT_SECTIONS][2];
  sm_float_bits slopes[2 * SM_BEAT_RING]; /* each is stored twice, so that the newest ones always lie in a row */
  float lean, last_height, wave;
  int32_t polarity;
  uint32_t samples, candidates, last_index;
  /* A ring of beats: the time in 1/SM_BEAT_TICKS of a sample, and the lean in hundredths or SM_BEAT_UNLINKED. */
  uint32_t times[SM_BEAT_MEMORY], beats;
  int8_t leans[SM_BEAT_MEMORY];
  uint8_t clean[SM_CLEAN_MEMORY / 8]; /* a ring of one bit for each sample */
  uint8_t above[SM_CLEAN_MEMORY / 8]; /* likewise: the wave is above its mean */
  uint32_t labelled;
  /* The next rate is due at this second, which is `due` and `due_rest` / SM_DOWN samples into the run. */
  uint32_t second, due, due_rest;
} sm_beats;

/* Starts a run. `first_raw` is its first raw sample's number in the stream, so that rates fall on whole seconds. */
void sm_beats_start(sm_beats *state, uint32_t first_raw);

void sm_beats_put(sm_beats *state, float slope);

/* Records the final label of the run's sample `index`. Samples that were skipped count as not clean. */
SM_INLINE void sm_beats_put_label(sm_beats *state, uint32_t index, bool clean) {
  uint32_t next = state->labelled;
  for (; next < index; next++) {
    state->clean[next % SM_CLEAN_MEMORY / 8] &= (uint8_t)~(1 << next % 8);
  }
  uint8_t *byte = &state->clean[index % SM_CLEAN_MEMORY / 8];
  *byte = (uint8_t)((*byte & ~(1 << index % 8)) | clean << index % 8);
  state->labelled = index + 1;
}

/* Gives the rate of the next second whose labels and beats are all in. Call it until it returns false. */
bool sm_beats_take_rate(sm_beats *state, sm_heart_rate *rate);

/* Gives the clean intervals that ended in the last second of the rate just taken, oldest first, and returns their
   number. One that strays from `bpm` comes of a missed or extra beat, and is left out. */
uint32_t sm_beats_last_intervals(const sm_beats *state, float bpm, float *seconds, uint32_t capacity);

#else

typedef uint8_t sm_beats;

#define sm_beats_start(state, first_raw) ((void)(state))
#define sm_beats_put(state, slope) ((void)(slope))
#define sm_beats_put_label(state, index, clean) ((void)(state))
#define sm_beats_take_rate(state, rate) false
#define sm_beats_last_intervals(state, bpm, seconds, capacity) 0

#endif
#endif
