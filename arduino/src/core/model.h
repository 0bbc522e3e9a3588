/* The engine, checked against the signal record, with a callback between its layers. */
#ifndef SM_MODEL_H
#define SM_MODEL_H

#include <stdbool.h>
#include <stdint.h>

#include "../engines/engine.h"

void sm_model_start(void);

/* NULL, or why the model cannot run. */
const char *sm_model_fault(void);

/* A whole window's tensors. They are the engine's own, unless the engine runs the streaming form. */
sm_tensor sm_model_input(uint32_t index);
sm_tensor sm_model_output(void);

/* Both return NULL, or what went wrong. `after_layer` may be NULL. The first runs a whole window, and the second
   runs the engine once, which in the streaming form is one step. */
const char *sm_model_invoke(void (*after_layer)(uint32_t layer));
const char *sm_model_invoke_engine(void (*after_layer)(uint32_t layer));

/* Only with a streaming form: takes the whole steps that the window holds as the next part of one long stream, and
   leaves their outputs, which lag by SM_STEP_MODEL_LAG, at the start of the output. */
const char *sm_model_continue(bool afresh);

#endif
