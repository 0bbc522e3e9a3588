// Just enough of TFLite Micro's interface to build and exercise the tflm engine, with the pinned library's bad
// habits: unchecked allocations, lasting buffers that may overwrite temporary ones, and no float16 DEQUANTIZE.
//
// A model is three words (version, type, count) and then constants. Its graph is DEQUANTIZE and then ADD:
//   float16: output = constants + input        int8: output = 2 * dequantised input
// With a type of 0, it is two custom operators instead.
#pragma once

#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <new>

#define TFLITE_SCHEMA_VERSION 3
#define TF_LITE_REMOVE_VIRTUAL_DELETE \
  void operator delete(void *) {}

enum TfLiteStatus { kTfLiteOk, kTfLiteError };
enum TfLiteType { kTfLiteFloat32 = 1, kTfLiteInt32 = 2, kTfLiteInt16 = 7, kTfLiteInt8 = 9, kTfLiteFloat16 = 10 };

struct TfLiteIntArray {
  int size;
  int data[4];
};
struct TfLiteFloatArray {
  int size;
  float data[4];
};
struct TfLiteAffineQuantization {
  TfLiteFloatArray *scale;
};
struct TfLiteTensor {
  TfLiteType type;
  struct {
    void *data;
  } data;
  TfLiteIntArray *dims;
  struct {
    float scale;
    int32_t zero_point;
  } params;
  struct {
    void *params;
  } quantization;
};
using TfLiteEvalTensor = TfLiteTensor;
struct TfLiteContext {
  TfLiteEvalTensor *tensors;
  void *(*AllocatePersistentBuffer)(TfLiteContext *, size_t);
  TfLiteStatus (*RequestScratchBufferInArena)(TfLiteContext *, size_t, int *);
  void *(*GetScratchBuffer)(TfLiteContext *, int);
  void *profiler;

  static TfLiteEvalTensor *GetEvalTensor(const TfLiteContext *context, int index) {
    return &context->tensors[index];
  }
};
struct TfLiteNode {
  TfLiteIntArray *inputs, *outputs;
  void *user_data, *builtin_data;
  const void *custom_initial_data;
  int custom_initial_data_size;
};
struct TfLiteRegistration {
  void *(*init)(TfLiteContext *, const char *, size_t);
  void (*free)(TfLiteContext *, void *);
  TfLiteStatus (*prepare)(TfLiteContext *, TfLiteNode *);
  TfLiteStatus (*invoke)(TfLiteContext *, TfLiteNode *);
  int32_t builtin_code;
  const char *custom_name = nullptr;
#ifdef UPSTREAM
  void (*reset)(TfLiteContext *, void *) = nullptr;
#endif
};

// Knows only %d.
inline int MicroSnprintf(char *text, int capacity, const char *format, ...) {
  va_list values;
  va_start(values, format);
  int length = 0;
  for (; *format && length + 11 < capacity; ++format) {
    if (*format != '%') {
      text[length++] = *format;
      continue;
    }
    const int value = va_arg(values, int);
    int place = 1;
    while (value / place >= 10) {
      place *= 10;
    }
    for (; place; place /= 10) {
      text[length++] = static_cast<char>('0' + value / place % 10);
    }
    ++format;
  }
  va_end(values);
  text[length] = 0;
  return length;
}

namespace tflite {

enum BuiltinOperator {
  BuiltinOperator_ADD = 0,
  BuiltinOperator_DEQUANTIZE = 6,
  BuiltinOperator_FULLY_CONNECTED = 9,
  BuiltinOperator_LOGISTIC = 14,
  BuiltinOperator_CUSTOM = 32,
};

inline int ElementCount(const TfLiteIntArray &dims) {
  int count = 1;
  for (int axis = 0; axis < dims.size; ++axis) {
    count *= dims.data[axis];
  }
  return count;
}

namespace micro {
inline TfLiteEvalTensor *GetEvalInput(TfLiteContext *context, TfLiteNode *node, int index) {
  return &context->tensors[node->inputs->data[index]];
}
inline TfLiteEvalTensor *GetEvalOutput(TfLiteContext *context, TfLiteNode *node, int index) {
  return &context->tensors[node->outputs->data[index]];
}
}  // namespace micro

struct Model {
  uint32_t schema, type, count;
  uint32_t version() const {
    return schema;
  }
};
inline const Model *GetModel(const void *bytes) {
  return static_cast<const Model *>(bytes);
}

struct MicroProfilerInterface {
  virtual uint32_t BeginEvent(const char *tag) = 0;
  virtual void EndEvent(uint32_t handle) = 0;
};

struct MicroOpResolver {
  virtual const TfLiteRegistration *FindOp(BuiltinOperator code) const = 0;
  virtual const TfLiteRegistration *FindOp(const char *name) const = 0;
};

template <unsigned int kOperators>
class MicroMutableOpResolver : public MicroOpResolver {
 public:
  const TfLiteRegistration *FindOp(BuiltinOperator code) const override {
    for (unsigned int index = 0; index < added; ++index) {
      if (known[index].builtin_code == code) {
        return &known[index];
      }
    }
    return nullptr;
  }
  const TfLiteRegistration *FindOp(const char *name) const override {
    for (const char *own = custom_name; *own == *name; ++own, ++name) {
      if (!*name) {
        return MicroMutableOpResolver::FindOp(BuiltinOperator_CUSTOM);
      }
    }
    return nullptr;
  }
  void AddAdd() {
    AddBuiltin(BuiltinOperator_ADD, {nullptr, nullptr, nullptr, sum, 0});
  }
  static TfLiteRegistration Dequantize() {
    return {nullptr, nullptr, accept_int8, dequantize, 0};
  }
  void AddDequantize() {
    AddBuiltin(BuiltinOperator_DEQUANTIZE, Dequantize());
  }
  void AddCustom(const char *name, TfLiteRegistration *kernel) {
    custom_name = name;
    AddBuiltin(BuiltinOperator_CUSTOM, *kernel);
  }
  void AddBuiltin(BuiltinOperator code, TfLiteRegistration kernel) {
    kernel.builtin_code = code;
    if (added < kOperators) {
      known[added++] = kernel;
    }
  }

 private:
  static float *floats(TfLiteTensor *tensor) {
    return static_cast<float *>(tensor->data.data);
  }
  static TfLiteStatus accept_int8(TfLiteContext *context, TfLiteNode *node) {
    return micro::GetEvalInput(context, node, 0)->type == kTfLiteInt8 ? kTfLiteOk : kTfLiteError;
  }
  static TfLiteStatus dequantize(TfLiteContext *context, TfLiteNode *node) {
    const TfLiteTensor &input = *micro::GetEvalInput(context, node, 0);
    float *output = floats(micro::GetEvalOutput(context, node, 0));
    for (int index = 0; index < ElementCount(*input.dims); ++index) {
      const int8_t value = static_cast<int8_t *>(input.data.data)[index];
      output[index] = input.params.scale * static_cast<float>(value - input.params.zero_point);
    }
    return kTfLiteOk;
  }
  static TfLiteStatus sum(TfLiteContext *context, TfLiteNode *node) {
    TfLiteTensor *output = micro::GetEvalOutput(context, node, 0);
    const float *first = floats(micro::GetEvalInput(context, node, 0));
    const float *second = floats(micro::GetEvalInput(context, node, 1));
    for (int index = 0; index < ElementCount(*output->dims); ++index) {
      floats(output)[index] = first[index] + second[index];
    }
    return kTfLiteOk;
  }

  TfLiteRegistration known[kOperators] = {};
  const char *custom_name = "";
  unsigned int added = 0;
};

inline TfLiteRegistration Register_DEQUANTIZE() {
  return MicroMutableOpResolver<1>::Dequantize();
}

// Working memory grows up from the start, temporaries above it, and lasting buffers down from the end.
class SingleArenaBufferAllocator {
 public:
  SingleArenaBufferAllocator(uint8_t *bytes, size_t size) : start(bytes), end(bytes + size), low(bytes), high(end) {}

  virtual uint8_t *AllocatePersistentBuffer(size_t size, size_t alignment) {
    const uintptr_t place = (reinterpret_cast<uintptr_t>(high) - size) / alignment * alignment;
    if (place < reinterpret_cast<uintptr_t>(start + working)) {
      return nullptr;
    }
    return high = reinterpret_cast<uint8_t *>(place);
  }
  virtual uint8_t *AllocateTemp(size_t size, size_t alignment) {
    uint8_t *place = low + (0 - reinterpret_cast<uintptr_t>(low)) % alignment;
    if (size > static_cast<size_t>(high - place)) {
      return nullptr;
    }
    low = place + size;
    return place;
  }
  virtual TfLiteStatus ResizeBuffer(uint8_t *buffer, size_t size, size_t) {
    if (size > static_cast<size_t>(high - buffer)) {
      return kTfLiteError;
    }
    low = start + (working = size);
    return kTfLiteOk;
  }
  size_t GetAvailableMemory(size_t) const {
    return high - low;
  }
  size_t used() const {
    return working + (end - high);
  }

  uint8_t *const start, *const end;

 protected:
  uint8_t *tail() const {
    return high;
  }

 private:
  uint8_t *low, *high;
  size_t working = 0;
};

struct GreedyMemoryPlanner {
  virtual TfLiteStatus AddBuffer(int size, int, int) {
    total += (size + 15) / 16 * 16;
    return room-- > 0 ? kTfLiteOk : kTfLiteError;
  }
  int room = 0;
  int total = 0;
};

struct MicroAllocator {
  static MicroAllocator *Create(SingleArenaBufferAllocator *arena, GreedyMemoryPlanner *planner) {
    return new (arena->AllocatePersistentBuffer(sizeof(MicroAllocator), 8)) MicroAllocator{arena, planner};
  }
  SingleArenaBufferAllocator *arena;
  GreedyMemoryPlanner *planner;
};

class MicroInterpreter {
 public:
  MicroInterpreter(const Model *model, const MicroOpResolver &resolver, MicroAllocator *allocator, void *,
                   MicroProfilerInterface *profiler)
      : model(model), resolver(resolver), arena(*allocator->arena), planner(*allocator->planner), profiler(profiler) {}

  TfLiteStatus AllocateTensors() {
    dims = {1, {static_cast<int>(model->count)}};
    const bool halves = model->type == kTfLiteFloat16;
    const bool custom = model->type == 0;
    // A draft in temporary memory, then a lasting copy, neither checked.
    TfLiteTensor *draft = reinterpret_cast<TfLiteTensor *>(arena.AllocateTemp(4 * sizeof(TfLiteTensor), 8));
    for (int index = 0; index < 4; ++index) {
      draft[index] = {kTfLiteFloat32, {nullptr}, &dims, {0.25f, -3}, {}};
    }
    draft[0].type = halves || custom ? kTfLiteFloat32 : kTfLiteInt8;
    draft[3].type = kTfLiteFloat16;
    draft[3].data.data = const_cast<Model *>(model + 1);
    tensors = reinterpret_cast<TfLiteTensor *>(arena.AllocatePersistentBuffer(4 * sizeof(TfLiteTensor), 8));
    for (int index = 0; index < 4; ++index) {
      tensors[index] = draft[index];
    }

    context.tensors = tensors;
    context.profiler = profiler;
    operands[0] = {1, {halves ? 3 : 0}};
    operands[1] = {1, {1}};
    operands[2] = {2, {1, halves ? 0 : 1}};
    operands[3] = {1, {2}};
    for (int step = 0; step < 2; ++step) {
      nodes[step] = {&operands[2 * step], &operands[2 * step + 1], nullptr, nullptr, &layer_numbers[step], 2};
      const BuiltinOperator code = step ? BuiltinOperator_ADD : BuiltinOperator_DEQUANTIZE;
      const TfLiteRegistration *kernel = kernels[step] =
          custom ? resolver.FindOp("SMOLK_LAYER") : resolver.FindOp(code);
      if (!kernel || (kernel->prepare && kernel->prepare(&context, &nodes[step]) != kTfLiteOk)) {
        return kTfLiteError;
      }
    }
    planner.room = static_cast<int>(arena.GetAvailableMemory(1) / 40);
    for (int index = 0; index < 3; ++index) {
      tensors[index].data.data = arena.start + planner.total;
      if (planner.AddBuffer(4 * model->count, 0, 1) != kTfLiteOk) {
        return kTfLiteError;
      }
    }
    return arena.ResizeBuffer(arena.start, planner.total, 16);
  }

  TfLiteStatus Invoke() {
    for (int step = 0; step < 2; ++step) {
      const uint32_t event = profiler->BeginEvent("operator");
      if (kernels[step]->invoke(&context, &nodes[step]) != kTfLiteOk) {
        return kTfLiteError;
      }
      profiler->EndEvent(event);
    }
    return kTfLiteOk;
  }

  size_t inputs_size() const {
    return 1;
  }
  TfLiteTensor *input(size_t) {
    return &tensors[0];
  }
  TfLiteTensor *output(size_t) {
    return &tensors[2];
  }
  size_t arena_used_bytes() const {
    return arena.used();
  }

 private:
  const Model *model;
  const MicroOpResolver &resolver;
  SingleArenaBufferAllocator &arena;
  GreedyMemoryPlanner &planner;
  MicroProfilerInterface *profiler;
  TfLiteContext context;
  TfLiteIntArray dims, operands[4];
  const uint16_t layer_numbers[2] = {0, 1};
  TfLiteTensor *tensors;
  TfLiteNode nodes[2];
  const TfLiteRegistration *kernels[2];
};

}  // namespace tflite
