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
  explicit LayerClock(const sm_engine *engine) : engine_(engine) {}

  // The operators inside a loop count toward the loop.
  uint32_t BeginEvent(const char *) override {
    return depth++;
  }
  void EndEvent(uint32_t outer_depth) override {
    depth = outer_depth;
    if (depth == 0 && !skips_layer()) {
      sm_layer_finished(engine_, next_layer++);
    }
  }

  // The interpreter cannot stop early, but our operator can do nothing. The library's own kernels all run.
  bool skips_layer() const {
    return SM_TFLM_TUNED && engine_->needed_layers && next_layer == engine_->needed_layers;
  }

  uint32_t next_layer = 0;
  uint32_t depth = 0;

  TF_LITE_REMOVE_VIRTUAL_DELETE

 private:
  const sm_engine *engine_;
};

#if SM_TFLM_TUNED
using Resolver = tflite::MicroMutableOpResolver<1>;

TfLiteStatus run_needed_layer(TfLiteContext *context, TfLiteNode *node) {
  const auto *clock = static_cast<LayerClock *>(static_cast<tflite::MicroProfilerInterface *>(context->profiler));
  return clock->skips_layer() ? kTfLiteOk : sm::run_layer(context, node);
}

void add_operators(Resolver *resolver) {
  sm::add_layer_operator(resolver, run_needed_layer);
}
#else
using Resolver = sm::Float16Resolver<SM_TFLM_OPERATOR_COUNT>;

#define SM_REGISTER(method) resolver->method();
void add_operators(Resolver *resolver) {
  SM_TFLM_OPERATORS(SM_REGISTER)
}
#endif

// What stands before the arena in the engine's memory. It is built when the engine starts, and never destroyed.
struct Objects {
  explicit Objects(const sm_engine *engine) : layer_clock(engine) {}

  tflite::MicroInterpreter *interpreter = nullptr;  // null unless the engine has started
  LayerClock layer_clock;
  Resolver resolver;
  alignas(tflite::MicroInterpreter) uint8_t interpreter_room[sizeof(tflite::MicroInterpreter)];
  jmp_buf way_out;
  char arena_message[144];
};

constexpr uintptr_t kArenaAlignment = 16;
static_assert(alignof(Objects) <= 8, "The engine's memory is aligned to 8 bytes.");
static_assert(sizeof(Objects) + kArenaAlignment <= SM_TFLM_OBJECT_BYTES, "Raise SM_TFLM_OBJECT_BYTES.");

Objects *objects_of(const sm_engine *engine) {
  return static_cast<Objects *>(static_cast<void *>(engine->memory));
}

const char *start(Objects *objects) {
  const tflite::Model *model = tflite::GetModel(sm_tflm_model);
  if (model->version() != TFLITE_SCHEMA_VERSION) {
    return "The library cannot read this model. Export it again.";
  }
  add_operators(&objects->resolver);

  uint8_t *arena = reinterpret_cast<uint8_t *>(objects + 1);
  arena += -reinterpret_cast<uintptr_t>(arena) % kArenaAlignment;
  tflite::MicroAllocator *allocator = sm::guarded_allocator(arena, SM_TFLM_ARENA_BYTES, objects);
  auto *built = new (objects->interpreter_room)
      tflite::MicroInterpreter(model, objects->resolver, allocator, nullptr, &objects->layer_clock);
  if (built->AllocateTensors() != kTfLiteOk) {
    return "TFLite Micro refused one of the model's operators. Use the library in sketch.yaml, or the native engine.";
  }
  objects->interpreter = built;
  return nullptr;
}

const char *invoke(Objects *objects) {
  if (objects->interpreter == nullptr) {
    return "The engine has not started.";
  }
  objects->layer_clock.next_layer = objects->layer_clock.depth = 0;
  if (objects->interpreter->Invoke() != kTfLiteOk) {
    return "An operator failed in TFLite Micro. Use the native engine.";
  }
  return nullptr;
}

const char *guarded(const char *(*step)(Objects *), Objects *volatile objects) {
#if defined(__arm__) && defined(__ARM_FP)
  // newlib's longjmp does not restore these, so make this function do it.
  __asm__ volatile("" ::: "d8", "d9", "d10", "d11", "d12", "d13", "d14", "d15");
#endif
  if (setjmp(objects->way_out) != 0) {
    return objects->arena_message;
  }
  return step(objects);
}

sm_tensor describe(const TfLiteTensor *tensor) {
  if (tensor == nullptr) {
    return {};
  }
  const uint32_t count = tflite::ElementCount(*tensor->dims);
  if (tensor->type == kTfLiteFloat16) {
    return {tensor->data.data, count, SM_FLOAT16, 1.0f, 0};
  }
  if (tensor->type == kTfLiteInt16) {
    return {tensor->data.data, count, SM_INT16, tensor->params.scale, 0};
  }
  if (tensor->type != kTfLiteInt8) {
    return {tensor->data.data, count, SM_FLOAT32, 1.0f, 0};
  }
  return {tensor->data.data, count, SM_INT8, tensor->params.scale, tensor->params.zero_point};
}

}  // namespace

void sm::arena_exhausted(void *owner, size_t missing_bytes) {
  Objects *objects = static_cast<Objects *>(owner);
  MicroSnprintf(objects->arena_message, sizeof objects->arena_message,
                "The arena of %d bytes is too small by at least %d. Raise SM_TFLM_ARENA_BYTES in options.h.",
                static_cast<int>(SM_TFLM_ARENA_BYTES), static_cast<int>(missing_bytes));
  longjmp(objects->way_out, 1);
}

const char *sm_engine_start(sm_engine *engine) {
  return guarded(start, new (engine->memory) Objects(engine));
}

const char *sm_engine_invoke(sm_engine *engine) {
  return guarded(invoke, objects_of(engine));
}

sm_tensor sm_engine_input(const sm_engine *engine, uint32_t index) {
  tflite::MicroInterpreter *interpreter = objects_of(engine)->interpreter;
  return describe(interpreter && index < interpreter->inputs_size() ? interpreter->input(index) : nullptr);
}

sm_tensor sm_engine_output(const sm_engine *engine) {
  tflite::MicroInterpreter *interpreter = objects_of(engine)->interpreter;
  return describe(interpreter ? interpreter->output(0) : nullptr);
}

const void *sm_engine_history(const sm_engine *engine, uint32_t index) {
  return objects_of(engine)->interpreter->output(1 + index)->data.data;
}

uint32_t sm_engine_arena_bytes(const sm_engine *engine) {
  tflite::MicroInterpreter *interpreter = objects_of(engine)->interpreter;
  return interpreter ? interpreter->arena_used_bytes() : SM_TFLM_ARENA_BYTES;
}

#endif
