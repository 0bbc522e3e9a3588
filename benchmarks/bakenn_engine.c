/* bakenn's generated model behind the firmware's engine interface, so that it is measured as the other engines are. */
#include "bknn_smolk.h"
#include "engines/engine.h"

#define UNUSED __attribute__((unused))

static uint8_t arena[BKNN_SMOLK_ARENA_SIZE] __attribute__((aligned(BKNN_SMOLK_ARENA_ALIGNMENT)));
static int8_t input[BKNN_SMOLK_INPUT_SIZE] __attribute__((aligned(4)));
static int8_t output[BKNN_SMOLK_OUTPUT_SIZE] __attribute__((aligned(4)));

const char *sm_engine_start(UNUSED sm_engine *engine) {
  return 0;
}

const char *sm_engine_invoke(UNUSED sm_engine *engine) {
  bknn_smolk_infer(arena, input, output);
  return 0;
}

sm_tensor sm_engine_input(UNUSED const sm_engine *engine, uint32_t index) {
  (void)index;
  return (sm_tensor){input, sizeof input, SM_INT8, BKNN_SMOLK_INPUT_SCALE, BKNN_SMOLK_INPUT_ZERO_POINT};
}

sm_tensor sm_engine_output(UNUSED const sm_engine *engine) {
  return (sm_tensor){output, sizeof output, SM_INT8, BKNN_SMOLK_OUTPUT_SCALE, BKNN_SMOLK_OUTPUT_ZERO_POINT};
}

uint32_t sm_engine_arena_bytes(UNUSED const sm_engine *engine) {
  return sizeof arena + sizeof input + sizeof output;
}
