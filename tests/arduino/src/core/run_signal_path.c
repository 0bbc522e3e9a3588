/* Runs raw floats from stdin through the signal path, and prints each result on a line that starts with its kind.
   In place of a model, every sample is clean but for one second in twenty, and labels are a window late. */
#include <stdio.h>

#include "core/beats.h"
#include "core/conditioning.h"
#include "core/pulse_guard.h"
#include "core/settling.h"

static sm_settling settling;
static sm_conditioning conditioning;
static sm_pulse_guard guard;
static sm_beats beats;

static void put_label(uint32_t index) {
  bool allowed = sm_pulse_guard_allows(&guard, index);
  printf("allowed %d\n", allowed);
  sm_beats_put_label(&beats, index, allowed && index / (uint32_t)SM_RATE_HZ % 20 != 19);
  for (sm_heart_rate rate; sm_beats_take_rate(&beats, &rate);) {
    if (rate.bpm > 0) {
      printf("rate %u %.9g\n", rate.second, rate.bpm);
    }
  }
}

int main(void) {
  float raw;
  float origin = 0;
  uint32_t samples = 0;
  printf("bytes %zu\n", sizeof settling + sizeof conditioning + sizeof guard + sizeof beats);
  sm_settling_start(&settling);
  for (uint32_t number = 0; fread(&raw, sizeof raw, 1, stdin) == 1; number++) {
    if (sm_settling_restarts(&settling, raw) || !number) {
      printf("start %u\n", number);
      sm_conditioning_start(&conditioning);
      sm_pulse_guard_start(&guard);
      sm_beats_start(&beats, number);
      origin = raw;
      samples = 0;
    }
    sm_conditioning_put(&conditioning, raw - origin);
    sm_pulse_guard_put_raw(&guard, raw - origin);
    for (sm_conditioned sample; sm_conditioning_take(&conditioning, &sample);) {
      printf("value %.9g\n", sample.value);
      sm_pulse_guard_put(&guard, sample.filtered);
      sm_beats_put(&beats, sample.slope);
      if (++samples > SM_WINDOW) {
        put_label(samples - SM_WINDOW - 1);
      }
    }
  }
  return 0;
}
