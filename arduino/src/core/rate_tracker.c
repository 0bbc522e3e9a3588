#include "rate_tracker.h"

#include "sections.h"
#include "tensor.h"

#if SM_TRACKS_RATE

#define RATES SM_OUTPUTS
#define RATES_PER_BIN (RATES / SM_MOTION_BINS)

void sm_rate_tracker_start(sm_rate_tracker *state) {
  for (uint32_t rate = 0; rate < RATES; rate++) {
    state->beliefs[rate] = 0.5f / RATES;
  }
  state->no_pulse = 0.5f;
  state->evidence_weight = 1;
  state->last_believed_bpm = 0;
  state->trust = 0;
}

/* Lets a second pass. A change's chance falls geometrically, so a first-order filter in each direction spreads all
   beliefs at once. The second filter starts on the first one's endless tail. */
static void spread(sm_rate_tracker *state) {
  const float ratio = SM_TRACKER_CHANGE_RATIO;
  const float found = state->no_pulse * (SM_TRACKER_FIND / RATES);
  float *beliefs = state->beliefs;
  state->no_pulse = state->no_pulse * (1 - SM_TRACKER_FIND) + (1 - state->no_pulse) * SM_TRACKER_LOSE;
  float sum = 0;
  for (uint32_t rate = 0; rate < RATES; rate++) {
    sum = beliefs[rate] + ratio * sum;
    beliefs[rate] = sum;
  }
  sum *= ratio / (1 - ratio * ratio);
  for (uint32_t rate = RATES; rate--;) {
    sum = beliefs[rate] + ratio * sum;
    beliefs[rate] = sum * ((1 - SM_TRACKER_LOSE) * (1 - ratio) * (1 - ratio)) + found;
  }
}

SM_INLINE float bounded(const sm_tensor *evidence, uint32_t rate) {
  return sm_lesser(sm_greater(sm_tensor_read(evidence, rate), -SM_TRACKER_MOST_EVIDENCE), SM_TRACKER_MOST_EVIDENCE);
}

/* Weighs each rate by its evidence, and returns the likeliest. */
static uint32_t weigh(sm_rate_tracker *state, const sm_tensor *output) {
  const sm_tensor evidence = *output;
  const float weight = state->evidence_weight;
  float *beliefs = state->beliefs;
  float total = state->no_pulse;
  for (uint32_t rate = 0; rate < RATES; rate++) {
    beliefs[rate] *= sm_exponential(weight * bounded(&evidence, rate));
    total += beliefs[rate];
  }
  const float scale = 1 / total;
  state->no_pulse *= scale;
  state->evidence_weight = SM_TRACKER_EVIDENCE_WEIGHT;
  uint32_t likeliest = 0;
  for (uint32_t rate = 0; rate < RATES; rate++) {
    beliefs[rate] *= scale;
    likeliest = beliefs[rate] > beliefs[likeliest] ? rate : likeliest;
  }
  return likeliest;
}

static uint32_t first_within(uint32_t each_side, uint32_t peak) {
  return peak > each_side ? peak - each_side : 0;
}

static float belief_within(const sm_rate_tracker *state, uint32_t each_side, uint32_t peak) {
  float belief = 0;
  for (uint32_t rate = first_within(each_side, peak); rate <= peak + each_side && rate < RATES; rate++) {
    belief += state->beliefs[rate];
  }
  return belief;
}

/* Reads the rate, counted in bins from the first, from this second's own evidence beside the peak. */
static float bin_at(const sm_tensor *evidence, uint32_t peak) {
  float total = 0;
  float moment = 0;
  for (uint32_t rate = first_within(SM_TRACKER_READ, peak); rate <= peak + SM_TRACKER_READ && rate < RATES; rate++) {
    const float likelihood = sm_exponential(bounded(evidence, rate));
    total += likelihood;
    moment += likelihood * (float)rate;
  }
  return moment / total / RATES_PER_BIN;
}

float sm_rate_tracker_next(sm_rate_tracker *state, const sm_tensor *evidence, const bool *rhythms) {
  spread(state);
  const uint32_t peak = weigh(state, evidence);
  const float bin = bin_at(evidence, peak);
  const float bpm = (SM_MOTION_FIRST_BIN + bin) * SM_MOTION_BIN_BPM;
  const bool is_believed = belief_within(state, SM_TRACKER_NEAR, peak) > SM_TRACKER_GIVE_BELIEF;
  if (is_believed) {
    if (__builtin_fabsf(bpm - state->last_believed_bpm) > SM_TRACKER_JUMP_BPM) {
      state->trust = 0;
    }
    state->last_believed_bpm = bpm;
  }
  const bool is_clear = belief_within(state, SM_TRACKER_AROUND, peak) > SM_TRACKER_CLEAR_BELIEF &&
                        sm_tensor_read(evidence, peak) > SM_TRACKER_CLEAR_EVIDENCE &&
                        !rhythms[sm_clamp(sm_round(bin), 0, SM_MOTION_BINS - 1)];
  const int32_t change = is_clear ? SM_TRACKER_TRUST_EARNED : -1;
  state->trust = (uint32_t)sm_clamp((int32_t)state->trust + change, 0, SM_TRACKER_MOST_TRUST);
  return is_believed && state->trust ? bpm : 0;
}

#endif
