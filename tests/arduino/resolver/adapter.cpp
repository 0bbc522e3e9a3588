// Takes a graph through smolk::Tuned as the interpreter would, and sends what the test looks at as floats:
//   0 input, 1 float16 weights -> 2 DEQUANTIZE -> 3 FULLY_CONNECTED(0, 2)
//   4 float16 constant -> 5 DEQUANTIZE -> 6 ADD(3, 5) with an activation that we lack
//   7 int8 input -> 8 LOGISTIC, whose stock kernel here negates
#include <SmolkKernels.h>

#include "ports/port.h"

namespace {

constexpr int kTensors = 9;
constexpr int kNodes = 5;
constexpr int kLevels = 64;

const uint16_t weights[] = {0x3C00, 0x4000, 0x3800, 0xBC00};
const uint16_t offsets[] = {0x4900, 0x4D00};  // 1, 2, 0.5, -1; 10, 20
TfLiteIntArray row = {2, {1, 2}};
TfLiteIntArray square = {2, {2, 2}};
TfLiteIntArray levels = {1, {kLevels}};
TfLiteFloatArray scale = {1, {0.5f}};
TfLiteAffineQuantization affine = {&scale};
TfLiteFullyConnectedParams dense = {0, 0};
TfLiteAddParams clipped = {SM_FUSED_RELU_N1_TO_1};

TfLiteTensor tensor(TfLiteType type, TfLiteIntArray *dims, const void *constant = nullptr) {
  return {type, {const_cast<void *>(constant)}, dims, {}, {type == kTfLiteInt8 ? &affine : nullptr}};
}

alignas(16) uint8_t arena[4096];
size_t used;
int stock_runs, stock_resets;

void *take(TfLiteContext *, size_t bytes) {
  used += (bytes + 15) / 16 * 16;
  return arena + sizeof arena - used;
}

TfLiteStatus request(TfLiteContext *context, size_t bytes, int *handle) {
  *handle = static_cast<uint8_t *>(take(context, bytes)) - arena;
  return kTfLiteOk;
}

void *scratch(TfLiteContext *, int handle) {
  return arena + handle;
}

void *start_negating(TfLiteContext *, const char *, size_t) {
  return &stock_runs;
}

TfLiteStatus negate(TfLiteContext *context, TfLiteNode *node) {
  const TfLiteEvalTensor *in = tflite::micro::GetEvalInput(context, node, 0);
  int8_t *out = static_cast<int8_t *>(tflite::micro::GetEvalOutput(context, node, 0)->data.data);
  for (int index = 0; index < tflite::ElementCount(*in->dims); ++index) {
    out[index] = -static_cast<int8_t *>(in->data.data)[index];
  }
  ++*static_cast<int *>(node->user_data);
  return kTfLiteOk;
}

TfLiteStatus refuse(TfLiteContext *, TfLiteNode *) {
  return kTfLiteError;
}

TfLiteStatus accept(TfLiteContext *, TfLiteNode *) {
  return kTfLiteOk;
}

void *take_nothing(TfLiteContext *, size_t) {
  return nullptr;
}

void send(float value) {
  sm_port_write(reinterpret_cast<uint8_t *>(&value), sizeof value);
}

}  // namespace

extern "C" int main() {
  using namespace tflite;
  smolk::Tuned<MicroMutableOpResolver<4>> resolver;
  resolver.AddAdd();
  resolver.AddDequantize();
  resolver.AddBuiltin(BuiltinOperator_FULLY_CONNECTED, {nullptr, nullptr, accept, refuse, 0});
  StockRegistration negating = {start_negating, nullptr, nullptr, negate, 0};
#ifdef UPSTREAM
  negating.reset = [](TfLiteContext *, void *) {
    ++stock_resets;
  };
#endif
  resolver.AddBuiltin(BuiltinOperator_LOGISTIC, negating);

  TfLiteTensor declared[kTensors] = {tensor(kTfLiteFloat32, &row),          tensor(kTfLiteFloat16, &square, weights),
                                     tensor(kTfLiteFloat32, &square),       tensor(kTfLiteFloat32, &row),
                                     tensor(kTfLiteFloat16, &row, offsets), tensor(kTfLiteFloat32, &row),
                                     tensor(kTfLiteFloat32, &row),          tensor(kTfLiteInt8, &levels),
                                     tensor(kTfLiteInt8, &levels)};
  TfLiteEvalTensor tensors[kTensors];
  for (int index = 0; index < kTensors; ++index) {
    tensors[index] = declared[index];
  }
  MicroContext context = {};
  static_cast<TfLiteContext &>(context) = {tensors, take, request, scratch, nullptr};
  context.declared = declared;

  struct {
    BuiltinOperator code;
    TfLiteIntArray inputs, outputs;
    void *options;
  } steps[kNodes] = {{BuiltinOperator_DEQUANTIZE, {1, {1}}, {1, {2}}, nullptr},
                     {BuiltinOperator_FULLY_CONNECTED, {3, {0, 2, -1}}, {1, {3}}, &dense},
                     {BuiltinOperator_DEQUANTIZE, {1, {4}}, {1, {5}}, nullptr},
                     {BuiltinOperator_ADD, {2, {3, 5}}, {1, {6}}, &clipped},
                     {BuiltinOperator_LOGISTIC, {1, {7}}, {1, {8}}, nullptr}};
  NodeAndRegistration nodes[kNodes];
  int failures = 0;
  for (int step = 0; step < kNodes; ++step) {
    const TfLiteNode node = {&steps[step].inputs, &steps[step].outputs, nullptr, steps[step].options, nullptr, 0};
    nodes[step] = {node, resolver.FindOp(steps[step].code)};
    failures += nodes[step].registration->prepare(&context, &nodes[step].node);
  }
  for (TfLiteEvalTensor &placed : tensors) {
    send(placed.data.data == nullptr);
    if (placed.data.data == nullptr) {
      placed.data.data = take(&context, 4 * ElementCount(*placed.dims));
    }
  }

  float *input = static_cast<float *>(tensors[0].data.data);
  float *sum = static_cast<float *>(tensors[6].data.data);
  input[0] = 3;
  input[1] = 4;
  for (int index = 0; index < kLevels; ++index) {
    static_cast<int8_t *>(tensors[7].data.data)[index] = 3 * index - 90;
  }
  for (NodeAndRegistration &entry : nodes) {
    failures += entry.registration->invoke(&context, &entry.node);
#ifdef UPSTREAM
    if (entry.registration->reset) {
      entry.registration->reset(&context, entry.node.user_data);
    }
#endif
  }

  send(failures);
  send(context.lent);
  send(stock_runs);
  send(stock_resets);
  send(sum[0]);
  send(sum[1]);
  for (int index = 0; index < kLevels; ++index) {
    send(static_cast<int8_t *>(tensors[8].data.data)[index]);
  }

  // The dense layer is prepared twice more: with compressed weights, and in a full arena.
  tensors[2] = tensor(kTfLiteFloat16, &square, weights);
  NodeAndRegistration again = nodes[1];
  context.compressed = 2;
  again.registration->prepare(&context, &again.node);
  send(again.registration->invoke == refuse);

  again = nodes[1];
  tensors[2] = tensor(kTfLiteFloat16, &square, weights);
  context.compressed = -1;
  context.AllocatePersistentBuffer = take_nothing;
  send(again.registration->prepare(&context, &again.node) == kTfLiteError);
  for (;;) {
    sm_port_idle();
  }
}
