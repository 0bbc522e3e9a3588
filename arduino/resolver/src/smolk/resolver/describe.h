// Turns an operator as TFLite Micro holds it into builtin.h's description.
#ifndef SM_DESCRIBE_H
#define SM_DESCRIBE_H

#include "builtin.h"
#include "tensorflow/lite/c/builtin_op_data.h"
#include "tensorflow/lite/micro/micro_context.h"

namespace smolk {
namespace detail {

inline int32_t type_of(TfLiteType type) {
  if (type == kTfLiteInt8) {
    return SM_TYPE_INT8;
  }
  if (type == kTfLiteInt32) {
    return SM_TYPE_INT32;
  }
  return type == kTfLiteFloat32 ? SM_TYPE_FLOAT32 : type == kTfLiteFloat16 ? SM_TYPE_FLOAT16 : SM_TYPE_OTHER;
}

// Until the arena is planned, only constants have data.
inline sm_operand operand_at(TfLiteContext *context, int index) {
  if (index < 0) {
    return {SM_TYPE_OTHER, 0, nullptr, nullptr, nullptr, 0, 0};
  }
  const TfLiteEvalTensor *tensor = context->GetEvalTensor(context, index);
  sm_operand operand = {
      type_of(tensor->type), tensor->dims->size, tensor->dims->data, tensor->data.data, nullptr, 0, 0};
  if (tensor->type != kTfLiteInt8) {
    return operand;
  }
  TfLiteTensor *whole = tflite::GetMicroContext(context)->AllocateTempTfLiteTensor(index);
  if (whole == nullptr) {
    return operand;
  }
  if (const auto *affine = static_cast<const TfLiteAffineQuantization *>(whole->quantization.params)) {
    operand.scales = affine->scale->data;  // these lie in the flatbuffer
    operand.scale_count = affine->scale->size;
    operand.zero_point = whole->params.zero_point;
  }
  tflite::GetMicroContext(context)->DeallocateTempTfLiteTensor(whole);
  return operand;
}

template <typename Params>
const Params &read_sliding(const void *parsed, sm_options *options) {
  const Params &params = *static_cast<const Params *>(parsed);
  options->activation = params.activation;
  options->same_padding = params.padding == kTfLitePaddingSame;
  options->stride[0] = params.stride_height;
  options->stride[1] = params.stride_width;
  return params;
}

template <typename Params>
void read_convolution(const void *parsed, sm_options *options) {
  const Params &params = read_sliding<Params>(parsed, options);
  options->dilation[0] = params.dilation_height_factor;
  options->dilation[1] = params.dilation_width_factor;
}

inline sm_options options_of(int32_t code, const void *parsed) {
  sm_options options = {};
  if (code == SM_OP_CONV_2D) {
    read_convolution<TfLiteConvParams>(parsed, &options);
  } else if (code == SM_OP_DEPTHWISE_CONV_2D) {
    read_convolution<TfLiteDepthwiseConvParams>(parsed, &options);
  } else if (code == SM_OP_AVERAGE_POOL_2D || code == SM_OP_MAX_POOL_2D) {
    const auto &params = read_sliding<TfLitePoolParams>(parsed, &options);
    options.filter[0] = params.filter_height;
    options.filter[1] = params.filter_width;
  } else if (code == SM_OP_FULLY_CONNECTED) {
    const auto *params = static_cast<const TfLiteFullyConnectedParams *>(parsed);
    options.activation = params->activation;
    options.unusual = params->weights_format != 0;
  } else if (code == SM_OP_ADD) {
    options.activation = static_cast<const TfLiteAddParams *>(parsed)->activation;
  } else if (code == SM_OP_MUL) {
    options.activation = static_cast<const TfLiteMulParams *>(parsed)->activation;
  } else if (code == SM_OP_LEAKY_RELU) {
    options.alpha = static_cast<const TfLiteLeakyReluParams *>(parsed)->alpha;
  } else if (code == SM_OP_CONCATENATION) {
    const auto *params = static_cast<const TfLiteConcatenationParams *>(parsed);
    options.activation = params->activation;
    options.axis = params->axis;
  } else if (code == SM_OP_GATHER) {
    const auto *params = static_cast<const TfLiteGatherParams *>(parsed);
    options.axis = params->axis;
    options.unusual = params->batch_dims != 0;
  } else if (code == SM_OP_STRIDED_SLICE) {
    const auto *params = static_cast<const TfLiteStridedSliceParams *>(parsed);
    options.begin_mask = params->begin_mask;
    options.end_mask = params->end_mask;
    options.unusual = params->ellipsis_mask || params->new_axis_mask || params->shrink_axis_mask;
  }
  return options;
}

// False for an operator with more operands than any of ours, or with compressed weights.
inline bool describe(TfLiteContext *context, const TfLiteNode *node, int32_t code, sm_builtin *op) {
  int count = node->inputs->size;
  while (count > 0 && node->inputs->data[count - 1] < 0) {
    --count;
  }
  if (count > SM_MOST_INPUTS || node->outputs->size != 1) {
    return false;
  }
  op->code = code;
  op->input_count = count;
  for (int input = 0; input < count; ++input) {
#ifdef USE_TFLM_COMPRESSION
    if (node->inputs->data[input] >= 0 && tflite::GetMicroContext(context)->IsTensorCompressed(node, input)) {
      return false;
    }
#endif
    op->inputs[input] = operand_at(context, node->inputs->data[input]);
  }
  op->output = operand_at(context, node->outputs->data[0]);
  op->options = options_of(code, node->builtin_data);
  return true;
}

}  // namespace detail
}  // namespace smolk

#endif
