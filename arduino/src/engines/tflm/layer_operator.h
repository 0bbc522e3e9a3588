// The custom operator of tuned.tflite. Its options are the number of a layer, whose generated function calls our
// kernels on the tensors that the interpreter has placed.
#ifndef SM_TFLM_LAYER_OPERATOR_H
#define SM_TFLM_LAYER_OPERATOR_H

#include <stdint.h>

#include "../../model/tflm_model.h"
#include "tensorflow/lite/micro/micro_mutable_op_resolver.h"

namespace sm {

inline TfLiteStatus run_layer(TfLiteContext *context, TfLiteNode *node) {
  // The library keeps a graph's tensors in one array. Asking for each would slow a streaming step's short layers.
  const TfLiteEvalTensor *tensors = context->GetEvalTensor(context, 0);
  void *operands[SM_TFLM_MOST_OPERANDS];
  void **next = operands;
  for (int index = 0; index < node->inputs->size; ++index) {
    *next++ = tensors[node->inputs->data[index]].data.data;
  }
  for (int index = 0; index < node->outputs->size; ++index) {
    *next++ = tensors[node->outputs->data[index]].data.data;
  }
  const uint8_t *number = static_cast<const uint8_t *>(node->custom_initial_data);
  sm_tflm_layers[number[0] | number[1] << 8](operands);
  return kTfLiteOk;
}

inline void add_layer_operator(tflite::MicroMutableOpResolver<1> *resolver, decltype(&run_layer) invoke) {
  TfLiteRegistration registration = {};
  registration.invoke = invoke;
  resolver->AddCustom("SMOLK_LAYER", &registration);
}

}  // namespace sm

#endif
