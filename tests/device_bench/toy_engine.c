/* An engine small enough to check by eye: output[i] = min(1, |input[i]| / 2). toy_engine.h sets it up. */
#include "../../model/toy_engine.h"

#include "../../model/signal_constants.h"
#include "../engine.h"

#define UNUSED __attribute__((unused))
#define INPUTS (SM_CHANNELS * SM_WINDOW)
#define BINS (SM_WINDOW / 2 + 1)

#if TOY_INT8
static int8_t input[INPUTS], output[SM_OUTPUTS];
#else
static float input[INPUTS], output[SM_OUTPUTS];
#endif
static float spectrum[SM_SPECTRUM ? BINS : 1];

const char *sm_engine_start(UNUSED sm_engine *engine) {
  return TOY_START_FAULT;
}

sm_tensor sm_engine_input(UNUSED const sm_engine *engine, uint32_t index) {
  if (index) {
    return (sm_tensor){spectrum, BINS, SM_FLOAT32, 1, 0};
  }
  return (sm_tensor){input, INPUTS, TOY_INT8 ? SM_INT8 : TOY_FLOAT16 ? SM_FLOAT16 : SM_FLOAT32, 1.0f / 32, 3};
}

sm_tensor sm_engine_output(UNUSED const sm_engine *engine) {
  return (sm_tensor){output, SM_OUTPUTS, TOY_INT8 ? SM_INT8 : SM_FLOAT32, 1.0f / 256, -128};
}

uint32_t sm_engine_arena_bytes(UNUSED const sm_engine *engine) {
  return sizeof input + sizeof output + sizeof spectrum;
}

/* About 460 cycles a turn. Skipped instructions are counted in full but are quick to emulate. */
static void waste(uint32_t turns) {
#ifdef __arm__
  for (; turns; turns--) {
    __asm__ volatile("cmp r0, r0\n.rept 8\nitttt ne\n.rept 4\nvsqrtne.f32 s0, s0\n.endr\n.endr" ::: "cc");
  }
#else
  (void)turns;
#endif
}

const char *sm_engine_invoke(UNUSED sm_engine *engine) {
  for (uint32_t index = 0; index < SM_OUTPUTS; index++) {
#if TOY_INT8
    int32_t value = 4 * (input[index] < 3 ? 3 - input[index] : input[index] - 3);
    output[index] = (int8_t)((value > 255 ? 255 : value) - 128);
#else
    float value = __builtin_fabsf(input[index]) / 2;
    output[index] = TOY_LOGITS ? 300 * input[index] : value > 1 ? 1 : value;
#endif
  }
  /* As TFLite Micro may. */
  __builtin_memset(input, 0x55, sizeof input);
  for (uint32_t layer = 0; layer < TOY_LAYERS; layer++) {
    waste(TOY_CYCLES / TOY_LAYERS / 460);
    sm_layer_finished(engine, layer);
  }
  return TOY_INVOKE_FAULT;
}
