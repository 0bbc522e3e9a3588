#include "heartbeat_gate.h"

#include "sections.h"

#if SM_NEEDS_HEARTBEAT

#define QUARTERS 4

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

static bool lead_passes(const sm_kept *samples) {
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
  return peaks[2] < SM_GATE_DIP * peaks[0] && peaks[3] < SM_GATE_SPIKE * peaks[1];
}

bool sm_is_readable(const sm_kept *window) {
  uint32_t passing = 0;
  for (uint32_t lead = 0; lead < SM_CHANNELS; lead++) {
    passing += lead_passes(window + lead * SM_KEPT);
  }
  return 2 * passing >= SM_CHANNELS;
}

#else

bool sm_is_readable(const sm_kept *window) {
  (void)window;
  return true;
}

#endif
