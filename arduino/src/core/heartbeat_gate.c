#include "heartbeat_gate.h"

#include "sections.h"

#if SM_NEEDS_HEARTBEAT

#define QUARTERS 4

void sm_gate_start(sm_heartbeat_gate *gate) {
  __builtin_memset(gate, 0, sizeof *gate);
}

static void follow_dropouts(sm_heartbeat_gate *gate, uint32_t absent) {
  if (absent == SM_GATE_DROPOUT) {
    gate->earlier_dropout_stop = gate->dropout_stop;
    gate->dropout_start = gate->position;
  }
  if (absent >= SM_GATE_DROPOUT) {
    gate->dropout_stop = gate->position + 1;
  }
  gate->position_phase += SM_UP;
  gate->position += gate->position_phase / SM_DOWN;
  gate->position_phase %= SM_DOWN;
}

static bool has_dropout(const sm_heartbeat_gate *gate, uint32_t start) {
  return gate->earlier_dropout_stop > start || (gate->dropout_stop > start && gate->dropout_start < start + SM_WINDOW);
}

void sm_gate_put_raw(sm_heartbeat_gate *gate, const float *sample, uint32_t absent) {
  sm_raw_window *window = &gate->newer;
  if (gate->window_phase >= SM_WINDOW * SM_DOWN) {
    gate->window_phase -= SM_WINDOW * SM_DOWN;
    gate->older = *window;
    __builtin_memset(window, 0, sizeof *window);
  }
  gate->window_phase += SM_UP;
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++) {
    sm_raw_lead *lead = &window->leads[channel];
    if (!window->count) {
      lead->first = sample[channel];
    }
    const float level = sample[channel] - lead->first;
    const float slope = level - lead->previous;
    lead->previous = level;
    lead->low = sm_lesser(lead->low, level);
    lead->high = sm_greater(lead->high, level);
    lead->sum += level;
    lead->squares += level * level;
    lead->slope_squares += slope * slope;
  }
  window->count++;
  follow_dropouts(gate, absent);
}

/* Returns whether `count` raw samples are peaked as an ECG is, and their slope leaves the filtered `peak` prominent. */
static bool is_more_than_hum(const sm_raw_lead *raw, float count, float peak) {
  const float mean = raw->sum / count;
  const float variance = raw->squares / count - mean * mean;
  const float range = raw->high - raw->low;
  return range * range > SM_GATE_CREST * SM_GATE_CREST * variance &&
         peak > SM_GATE_PROMINENCE * sm_square_root(raw->slope_squares / count);
}

static float average(const sm_kept *samples) {
  float sum = 0;
  for (uint32_t index = 0; index < SM_GATE_AVERAGED; index++) {
    sum += sm_kept_value(samples[index]);
  }
  return sum / SM_GATE_AVERAGED;
}

static void insert_in_order(float *sorted, uint32_t count, float value) {
  for (; count && sorted[count - 1] > value; count--) {
    sorted[count] = sorted[count - 1];
  }
  sorted[count] = value;
}

static bool lead_passes(const sm_kept *samples, const sm_raw_lead *raw, uint32_t raw_count) {
  const float origin = SM_GATE_FILTERS ? average(samples) : 0;
  float delays[2] = {0, 0};
  float peaks[QUARTERS];
  float previous = average(samples) - origin;
  for (uint32_t quarter = 0; quarter < QUARTERS; quarter++) {
    float energy = 0;
    float slope_energy = 0;
    float sum = 0;
    float squares = 0;
    float peak = 0;
    for (uint32_t block = 0; block < SM_GATE_BLOCKS; block++) {
      float envelope = 0;
      for (uint32_t index = 0; index < SM_GATE_BLOCK; index++, samples += SM_GATE_AVERAGED) {
        const float level = sm_filter_section(sm_gate_sections, delays, average(samples) - origin);
        const float slope = level - previous;
        previous = level;
        energy += level * level;
        slope_energy += slope * slope;
        envelope = sm_greater(envelope, sm_greater(slope, -slope));
      }
      sum += envelope;
      squares += envelope * envelope;
      peak = sm_greater(peak, envelope);
    }
    const bool bursts = SM_GATE_BLOCKS * squares > SM_GATE_BURSTINESS * sum * sum;
    if (!bursts || slope_energy <= SM_GATE_SHARPNESS * energy) {
      return false;
    }
    insert_in_order(peaks, quarter, peak);
  }
  const bool alike = peaks[2] < SM_GATE_DIP * peaks[0] && peaks[3] < SM_GATE_SPIKE * peaks[1];
  return alike && is_more_than_hum(raw, (float)raw_count, peaks[1]);
}

bool sm_is_readable(const sm_heartbeat_gate *gate, const sm_kept *window, uint32_t start) {
  /* Where windows overlap, the sums that share most samples with this one stand in for its own. */
  const sm_raw_window *raw = 2 * gate->newer.count >= SM_WINDOW_SAMPLES ? &gate->newer : &gate->older;
  if (has_dropout(gate, start)) {
    return false;
  }
  uint32_t passing = 0;
  for (uint32_t lead = 0; lead < SM_CHANNELS; lead++) {
    passing += lead_passes(window + lead * SM_KEPT, &raw->leads[lead], raw->count);
  }
  return 2 * passing >= SM_CHANNELS;
}

#endif
