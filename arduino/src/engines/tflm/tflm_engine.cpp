// The `tflm` engine: the TFLite Micro interpreter, on our kernels or on those of the library's that the model uses.
#include "../../config.h"

#if SM_ENGINE_TFLM

// The Arduino tools find the library by this header, so it comes first.
#include <Chirale_TensorFlowLite.h>
#undef abs  // Arduino's macro breaks the library's other headers

#include <setjmp.h>

#include <new>

#include "../../model/tflm_model.h"
#include "../engine.h"
#include "guarded_arena.h"
#include "tensorflow/lite/micro/micro_interpreter.h"
#include "tensorflow/lite/micro/micro_profiler_interface.h"
#include "tensorflow/lite/micro/micro_string.h"
#include "tensorflow/lite/micro/micro_utils.h"
#include "tensorflow/lite/schema/schema_generated.h"

#if SM_TFLM_TUNED
#include "layer_operator.h"
#else
#include "float16_resolver.h"
#endif

namespace {

// The stock profiler reserves room for a thousand events.
class LayerClock : public tflite::MicroProfilerInterface {
 public:
  uint32_t BeginEvent(const char *) override { return next_layer++; }
  void EndEvent(uint32_t layer) override { sm_layer_finished(layer); }

  uint32_t next_layer = 0;

  TF_LITE_REMOVE_VIRTUAL_DELETE
};

// Room for one object that is built when the engine starts and never destroyed.
template <typename Object>
void *room_for() {
  alignas(Object) static uint8_t bytes[sizeof(Object)];
  return bytes;
}

#if SM_TFLM_TUNED
using Resolver = tflite::MicroMutableOpResolver<1>;

void add_operators(Resolver *resolver) { sm::add_layer_operator(resolver); }
#else
using Resolver = sm::Float16Resolver<SM_TFLM_OPERATOR_COUNT>;

#define SM_REGISTER(method) resolver->method();
void add_operators(Resolver *resolver) { SM_TFLM_OPERATORS(SM_REGISTER) }
#endif

alignas(16) uint8_t arena[SM_TFLM_ARENA_BYTES];
LayerClock *layer_clock;
tflite::MicroInterpreter *interpreter;  // null unless the engine has started
jmp_buf way_out;
char arena_message[128];

const char *start() {
  interpreter = nullptr;
  const tflite::Model *model = tflite::GetModel(sm_tflm_model);
  if (model->version() != TFLITE_SCHEMA_VERSION) return "The library cannot read this model. Export it again.";

  Resolver *resolver = new (room_for<Resolver>()) Resolver();
  add_operators(resolver);

  layer_clock = new (room_for<LayerClock>()) LayerClock();
  tflite::MicroAllocator *allocator = sm::guarded_allocator(arena, sizeof arena);
  auto *built = new (room_for<tflite::MicroInterpreter>())
      tflite::MicroInterpreter(model, *resolver, allocator, nullptr, layer_clock);
  if (built->AllocateTensors() != kTfLiteOk) {
    return "TFLite Micro refused one of the model's operators. Use the library in sketch.yaml, or the native engine.";
  }
  interpreter = built;
  return nullptr;
}

const char *invoke() {
  if (interpreter == nullptr) return "The engine has not started.";
  layer_clock->next_layer = 0;
  return interpreter->Invoke() == kTfLiteOk ? nullptr : "An operator failed in TFLite Micro. Use the native engine.";
}

const char *guarded(const char *(*step)()) {
#if defined(__arm__) && defined(__ARM_FP)
  // newlib's longjmp does not restore these, so make this function do it.
  __asm__ volatile("" ::: "d8", "d9", "d10", "d11", "d12", "d13", "d14", "d15");
#endif
  if (setjmp(way_out) != 0) return arena_message;
  return step();
}

sm_tensor describe(const TfLiteTensor *tensor) {
  if (tensor == nullptr) return {};
  const uint32_t count = tflite::ElementCount(*tensor->dims);
  if (tensor->type == kTfLiteFloat16) return {tensor->data.data, count, SM_FLOAT16, 1.0f, 0};
  if (tensor->type != kTfLiteInt8) return {tensor->data.data, count, SM_FLOAT32, 1.0f, 0};
  return {tensor->data.data, count, SM_INT8, tensor->params.scale, tensor->params.zero_point};
}

}  // namespace

void sm::arena_exhausted(size_t missing_bytes) {
  MicroSnprintf(arena_message, sizeof arena_message,
                "The arena of %d bytes is too small by at least %d. "
                "Raise SM_TFLM_ARENA_BYTES in src/model/tflm_model.h.",
                static_cast<int>(sizeof arena), static_cast<int>(missing_bytes));
  longjmp(way_out, 1);
}

const char *sm_engine_start(void) { return guarded(start); }

const char *sm_engine_invoke(void) { return guarded(invoke); }

sm_tensor sm_engine_input(uint32_t index) {
  return describe(interpreter && index < interpreter->inputs_size() ? interpreter->input(index) : nullptr);
}

sm_tensor sm_engine_output(void) { return describe(interpreter ? interpreter->output(0) : nullptr); }

const void *sm_engine_history(uint32_t index) { return interpreter->output(1 + index)->data.data; }

uint32_t sm_engine_arena_bytes(void) { return interpreter ? interpreter->arena_used_bytes() : sizeof arena; }

#endif
