// Tuned kernels for any TFLite Micro model. Include this header, and wrap the type of your resolver:
//
//   smolk::Tuned<tflite::MicroMutableOpResolver<5>> resolver;
//
// Register operators as before. Each runs on our kernel if we cover its form, and otherwise on the library's.
// With an Arduino library other than Chirale_TensorFLowLite, include its own header, such as TensorFlowLite.h, first.
#ifndef SMOLK_KERNELS_H
#define SMOLK_KERNELS_H

// The Arduino tools add a library when an #include of its top header fails, so with no TFLite Micro in reach we ask
// for the usual one. It is not probed first: GCC then lets that #include fail without an error.
#if !__has_include("tensorflow/lite/micro/micro_allocator.h")
#include <Chirale_TensorFlowLite.h>  // not found? Install it, or include your own TFLite Micro before this header
#elif __has_include(<Chirale_TensorFlowLite.h>)
#include <Chirale_TensorFlowLite.h>
#endif

#pragma push_macro("abs")
#undef abs  // Arduino's macro breaks the library's other headers

#include "smolk/resolver/describe.h"
#include "tensorflow/lite/micro/micro_allocator.h"
#include "tensorflow/lite/micro/micro_mutable_op_resolver.h"

#pragma pop_macro("abs")

namespace smolk {
namespace detail {

// Releases call this type TfLiteRegistration, TfLiteRegistration_V1 or TFLMRegistration.
template <typename Target>
Target target_of(const Target *pointer);
using Registration = decltype(target_of(tflite::NodeAndRegistration::registration));

// What the interpreter is given for an operator. Which kernel runs is settled for each node as it is prepared.
struct Choice {
  Registration ours;
  const Registration *stock;
};

struct Preparation {
  TfLiteContext *context;
  TfLiteNode *node;
  const Registration *stock;
  bool arena_is_full;

  TfLiteEvalTensor *input(int index) const {
    return context->GetEvalTensor(context, node->inputs->data[index]);
  }
  TfLiteEvalTensor *output() const {
    return context->GetEvalTensor(context, node->outputs->data[0]);
  }

  TfLiteStatus prepare_stock() const {
    const bool custom = stock->builtin_code == tflite::BuiltinOperator_CUSTOM;
    const char *options = static_cast<const char *>(custom ? node->custom_initial_data : node->builtin_data);
    if (stock->init) {
      node->user_data = stock->init(context, options, custom ? node->custom_initial_data_size : 0);
    }
    return stock->prepare ? stock->prepare(context, node) : kTfLiteOk;
  }

  static void *keep(void *self, uint32_t bytes) {
    Preparation &at = *static_cast<Preparation *>(self);
    void *memory = at.context->AllocatePersistentBuffer(at.context, bytes);
    at.arena_is_full |= memory == nullptr;
    return memory;
  }

  // The library's kernel runs once, with the node's tensors pointing at the table.
  static bool tabulate(void *self, const int8_t *in, int8_t *out) {
    const Preparation &at = *static_cast<Preparation *>(self);
    if (at.prepare_stock() != kTfLiteOk) {
      return false;
    }
    static const int one_row[] = {1, 256};
    const TfLiteEvalTensor input = *at.input(0);
    const TfLiteEvalTensor output = *at.output();
    at.input(0)->dims = at.output()->dims = reinterpret_cast<TfLiteIntArray *>(const_cast<int *>(one_row));
    at.input(0)->data.data = const_cast<int8_t *>(in);
    at.output()->data.data = out;
    const TfLiteStatus status = at.stock->invoke(at.context, at.node);
    *at.input(0) = input;
    *at.output() = output;
    return status == kTfLiteOk;
  }

  // A DEQUANTIZE of float16 weights passes them on as they lie in flash, so that they get no room in the arena.
  void pass_halves_on() const {
    if (stock->builtin_code != SM_OP_DEQUANTIZE || input(0)->data.data == nullptr) {
      return;
    }
    output()->type = kTfLiteFloat16;
    output()->data.data = input(0)->data.data;
  }

  // Undoes that for each input that this node needs as float32; the DEQUANTIZE then widens it on every run.
  void widen_inputs(bool all) const {
    for (int index = 0; index < node->inputs->size; ++index) {
      if (node->inputs->data[index] < 0 || input(index)->type != kTfLiteFloat16) {
        continue;
      }
      if (!all && sm_builtin_reads_half(stock->builtin_code, index)) {
        continue;
      }
      TfLiteTensor *declared = tflite::GetMicroContext(context)->AllocateTempTfLiteTensor(node->inputs->data[index]);
      if (declared->type == kTfLiteFloat32) {
        input(index)->type = kTfLiteFloat32;
        input(index)->data.data = nullptr;
      }
      tflite::GetMicroContext(context)->DeallocateTempTfLiteTensor(declared);
    }
  }
};

inline TfLiteStatus prepare(TfLiteContext *context, TfLiteNode *node) {
  // The interpreter keeps each node with its registration, which is how a node goes back to the library's kernel.
  auto *entry = reinterpret_cast<tflite::NodeAndRegistration *>(node);
  Preparation at = {context, node, reinterpret_cast<const Choice *>(entry->registration)->stock, false};
  const sm_planner planner = {&at, Preparation::keep, Preparation::tabulate};
  at.widen_inputs(false);
  sm_builtin op;
  sm_plan *plan = describe(context, node, at.stock->builtin_code, &op) ? sm_plan_builtin(&op, &planner) : nullptr;
  // The library's kernels use their memory unchecked, so they must not be tried in a full arena.
  if (at.arena_is_full) {
    return kTfLiteError;
  }
  if (plan == nullptr) {
    at.widen_inputs(true);
    entry->registration = at.stock;
    return at.prepare_stock();
  }
  node->user_data = plan;
  at.pass_halves_on();
  int handle = 0;
  const TfLiteStatus status =
      plan->scratch_bytes ? context->RequestScratchBufferInArena(context, plan->scratch_bytes, &handle) : kTfLiteOk;
  plan->scratch_handle = handle;
  return status;
}

inline TfLiteStatus invoke(TfLiteContext *context, TfLiteNode *node) {
  const sm_plan *plan = static_cast<const sm_plan *>(node->user_data);
  const void *inputs[SM_MOST_INPUTS];
  for (int index = 0; index < node->inputs->size && node->inputs->data[index] >= 0; ++index) {
    inputs[index] = context->GetEvalTensor(context, node->inputs->data[index])->data.data;
  }
  void *scratch = plan->scratch_bytes ? context->GetScratchBuffer(context, plan->scratch_handle) : nullptr;
  plan->run(plan, inputs, context->GetEvalTensor(context, node->outputs->data[0])->data.data, scratch);
  return kTfLiteOk;
}

}  // namespace detail

// `Stock` is a MicroMutableOpResolver, or AllOpsResolver where the library has one.
template <typename Stock>
class Tuned : public Stock {
 public:
  using Stock::FindOp;

  const detail::Registration *FindOp(tflite::BuiltinOperator code) const override {
    return choice(Stock::FindOp(code));
  }
  const detail::Registration *FindOp(const char *name) const override {
    return choice(Stock::FindOp(name));
  }

  TF_LITE_REMOVE_VIRTUAL_DELETE

 private:
  // Every operator passes through here, since any may read float16 weights.
  const detail::Registration *choice(const detail::Registration *stock) const {
    if (stock == nullptr) {
      return nullptr;
    }
    detail::Choice *slot = choices;
    while (slot->stock != nullptr && slot->stock != stock) {
      ++slot;
    }
    // The library's other hooks (init, free, and reset where there is one) would mistake a plan for their own data.
    slot->stock = stock;
    slot->ours.builtin_code = stock->builtin_code;
    slot->ours.custom_name = stock->custom_name;
    slot->ours.prepare = detail::prepare;
    slot->ours.invoke = detail::invoke;
    return &slot->ours;
  }

  // Stock cannot hold more registrations than fit in it.
  mutable detail::Choice choices[sizeof(Stock) / sizeof(detail::Registration)] = {};
};

}  // namespace smolk

#endif
