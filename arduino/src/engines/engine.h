/* The interface that both engines implement. Exactly one is built, chosen by SM_ENGINE_TFLM. */
#ifndef SM_ENGINE_H
#define SM_ENGINE_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Only `native` has float16 tensors: it holds an input that way when float32 would not fit. */
typedef enum { SM_INT8 = 0, SM_FLOAT32 = 1, SM_FLOAT16 = 2, SM_INT16 = 3 } sm_dtype;

/* Values are in the ONNX model's order: all of one channel, then all of the next. */
typedef struct {
  void *data;
  uint32_t count;
  sm_dtype dtype;
  float scale;
  int32_t zero_point;
} sm_tensor;

/* The caller fills this in. An engine keeps everything in `memory`, whose size core/model.h gives. */
typedef struct {
  uint8_t *memory;                                    /* aligned to 8 bytes */
  void (*after_layer)(void *context, uint32_t layer); /* may be NULL */
  void *context;
  uint32_t needed_layers; /* if not 0, the engine may stop after so many, which make a step's histories */
} sm_engine;

/* Both return NULL, or a sentence that says what went wrong. Invoking may overwrite the inputs. */
const char *sm_engine_start(sm_engine *engine);
const char *sm_engine_invoke(sm_engine *engine);

sm_tensor sm_engine_input(const sm_engine *engine, uint32_t index);
sm_tensor sm_engine_output(const sm_engine *engine);

/* A streaming form has further outputs: what each of its histories is to be in the next step. */
const void *sm_engine_history(const sm_engine *engine, uint32_t index);

/* Inputs, output, activations and scratch. */
uint32_t sm_engine_arena_bytes(const sm_engine *engine);

/* An engine calls this after each layer, counting from 0. */
static inline void sm_layer_finished(const sm_engine *engine, uint32_t layer) {
  if (engine->after_layer) {
    engine->after_layer(engine->context, layer);
  }
}

#ifdef __cplusplus
}
#endif

#endif
