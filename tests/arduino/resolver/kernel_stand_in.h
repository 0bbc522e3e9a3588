// What a kernel sees of TFLite Micro, beyond what the tflm engine does. UPSTREAM gives the form of today's library.
#pragma once

#ifdef UPSTREAM
#define TfLiteRegistration TFLMRegistration
#endif
#include "tflite_stand_in.h"
using StockRegistration = TfLiteRegistration;
#undef TfLiteRegistration

enum TfLitePadding { kTfLitePaddingSame = 1 };
struct TfLiteConvParams {
  int padding, stride_width, stride_height, activation, dilation_width_factor, dilation_height_factor;
};
struct TfLiteDepthwiseConvParams : TfLiteConvParams {};
struct TfLitePoolParams {
  int padding, stride_width, stride_height, filter_width, filter_height, activation;
};
struct TfLiteFullyConnectedParams {
  int activation, weights_format;
};
struct TfLiteAddParams {
  int activation;
};
struct TfLiteMulParams : TfLiteAddParams {};
struct TfLiteLeakyReluParams {
  float alpha;
};
struct TfLiteConcatenationParams {
  int axis, activation;
};
struct TfLiteGatherParams {
  int axis, batch_dims;
};
struct TfLiteStridedSliceParams {
  int begin_mask, end_mask, ellipsis_mask, new_axis_mask, shrink_axis_mask;
};

namespace tflite {

struct NodeAndRegistration {
  TfLiteNode node;
  const StockRegistration *registration;
};

// As in the library, a temporary tensor has the type that the file declares, and must be given back.
struct MicroContext : TfLiteContext {
  TfLiteTensor *AllocateTempTfLiteTensor(int index) {
    ++lent;
    return &declared[index];
  }
  void DeallocateTempTfLiteTensor(TfLiteTensor *) {
    --lent;
  }
#ifdef USE_TFLM_COMPRESSION
  bool IsTensorCompressed(const TfLiteNode *node, int input) {
    return node->inputs->data[input] == compressed;
  }
#endif

  int compressed = -1;  // a tensor
  TfLiteTensor *declared;
  int lent;
};

inline MicroContext *GetMicroContext(TfLiteContext *context) {
  return static_cast<MicroContext *>(context);
}

}  // namespace tflite
