/* Steps two streams in turn through one engine, and sends back their probabilities side by side. */
#include "core/model.h"
#include "core/step.h"
#include "ports/port.h"

int main(void) {
  static sm_step_state states[2];
  static float samples[2][SM_STEP_SAMPLES], results[2][SM_STEP_MOST_RESULTS];
  static sm_model model;
  sm_port_start();
  sm_model_start(&model);
  __builtin_memset(states, 0x55, sizeof states); /* a reset must not rely on zeroed memory */
  for (int stream = 0; stream < 2; stream++) {
    sm_step_reset(&states[stream]);
  }
  for (uint32_t count;;) {
    for (uint32_t got = 0; got < sizeof samples;) {
      got += sm_port_read((uint8_t *)samples + got, sizeof samples - got);
    }
    for (int stream = 0; stream < 2; stream++) {
      sm_step(&model, &states[stream], samples[stream], results[stream], &count);
    }
    for (uint32_t index = 0; index < 2 * count; index++) {
      sm_port_write((const uint8_t *)&results[index % 2][index / 2], sizeof(float));
    }
  }
}
