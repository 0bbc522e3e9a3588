/* Pushes samples through a library on a bare processor. The emulator calls `run` and reads its arrays. */
#include <library.h>

static sm_state model;
static float *next_value;

static void keep(void *context, const sm_results *results) {
  (void)context;
  for (uint32_t index = 0; index < results->count * SM_VALUES; index++) {
    *next_value++ = results->values[index];
  }
}

/* Returns how many values it has written. */
int32_t run(const float *samples, uint32_t count, float *values) {
  static const sm_listener listener = {.results = keep};
  next_value = values;
  if (sm_start(&model, NULL, &listener)) {
    return -1;
  }
  sm_push(&model, samples, count);
  sm_finish(&model);
  return (int32_t)(next_value - values);
}
