// A float16 model keeps 16-bit weights and widens them with DEQUANTIZE, whose stock kernel refuses that type.
// The library has no way to replace a builtin kernel, so this resolver answers with its own.
#ifndef SM_TFLM_FLOAT16_RESOLVER_H
#define SM_TFLM_FLOAT16_RESOLVER_H

#include <stdint.h>
#include <string.h>

#include "tensorflow/lite/micro/kernels/kernel_util.h"
#include "tensorflow/lite/micro/micro_mutable_op_resolver.h"
#include "tensorflow/lite/micro/micro_utils.h"

namespace sm {

inline float widen(uint16_t half) {
  const uint32_t exponent = half >> 10 & 0x1F;
  const uint32_t fraction = half & 0x3FF;
  float magnitude = static_cast<float>(fraction) / (1 << 24);  // right as it is for zero and subnormals
  if (exponent != 0) {
    const uint32_t bits = (exponent == 0x1F ? 0xFF : exponent + 127 - 15) << 23 | fraction << 13;
    memcpy(&magnitude, &bits, sizeof magnitude);
  }
  return half & 0x8000 ? -magnitude : magnitude;
}

template <unsigned int kOperators>
class Float16Resolver : public tflite::MicroMutableOpResolver<kOperators> {
 public:
  using tflite::MicroMutableOpResolver<kOperators>::FindOp;

  const TfLiteRegistration *FindOp(tflite::BuiltinOperator code) const override {
    const TfLiteRegistration *found = tflite::MicroMutableOpResolver<kOperators>::FindOp(code);
    if (found == nullptr || code != tflite::BuiltinOperator_DEQUANTIZE) {
      return found;
    }
    ours = *found;
    ours.prepare = prepare;
    ours.invoke = invoke;
    return &ours;
  }

  TF_LITE_REMOVE_VIRTUAL_DELETE

 private:
  static TfLiteStatus prepare(TfLiteContext *context, TfLiteNode *node) {
    const TfLiteEvalTensor *input = tflite::micro::GetEvalInput(context, node, 0);
    if (input->type != kTfLiteFloat16) {
      return tflite::Register_DEQUANTIZE().prepare(context, node);
    }
    const TfLiteEvalTensor *output = tflite::micro::GetEvalOutput(context, node, 0);
    const bool same_size = tflite::ElementCount(*input->dims) == tflite::ElementCount(*output->dims);
    return same_size && output->type == kTfLiteFloat32 ? kTfLiteOk : kTfLiteError;
  }

  static TfLiteStatus invoke(TfLiteContext *context, TfLiteNode *node) {
    const TfLiteEvalTensor *input = tflite::micro::GetEvalInput(context, node, 0);
    if (input->type != kTfLiteFloat16) {
      return tflite::Register_DEQUANTIZE().invoke(context, node);
    }
    const uint16_t *halves = static_cast<const uint16_t *>(input->data.data);
    float *values = static_cast<float *>(tflite::micro::GetEvalOutput(context, node, 0)->data.data);
    const int count = tflite::ElementCount(*input->dims);
    for (int index = 0; index < count; ++index) {
      values[index] = widen(halves[index]);
    }
    return kTfLiteOk;
  }

  mutable TfLiteRegistration ours;
};

}  // namespace sm

#endif
