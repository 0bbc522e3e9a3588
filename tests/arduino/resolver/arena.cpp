// Tries a model in arenas of many sizes and alignments, and sends what the test looks at as words.
#include <SmolkArena.h>

#include "ports/port.h"

namespace {

constexpr size_t kLargest = 640;
constexpr size_t kOffsets = 16;
constexpr uint8_t kUntouched = 0xA5;

struct : tflite::MicroProfilerInterface {
  uint32_t BeginEvent(const char *) override {
    return 0;
  }
  void EndEvent(uint32_t) override {}
} no_profiler;

const tflite::Model model = {TFLITE_SCHEMA_VERSION, kTfLiteInt8, 1};
alignas(16) uint8_t memory[kOffsets + kLargest];

// Runs the model as a sketch does, with no guard. Gives arena_used_bytes(), or 0 unless the answer is right.
size_t run(const tflite::MicroOpResolver &resolver, uint8_t *arena, size_t size) {
  const size_t padding = (0 - reinterpret_cast<uintptr_t>(arena)) % 16;
  tflite::SingleArenaBufferAllocator allocator(arena + padding, size - padding);
  allocator.AllocatePersistentBuffer(sizeof allocator + sizeof(tflite::GreedyMemoryPlanner), 4);
  tflite::GreedyMemoryPlanner planner;
  tflite::MicroInterpreter interpreter(&model, resolver, tflite::MicroAllocator::Create(&allocator, &planner), nullptr,
                                       &no_profiler);
  if (interpreter.AllocateTensors() != kTfLiteOk) {
    return 0;
  }
  *static_cast<int8_t *>(interpreter.input(0)->data.data) = 7;
  interpreter.Invoke();
  return *static_cast<float *>(interpreter.output(0)->data.data) == 5.0f ? interpreter.arena_used_bytes() : 0;
}

void send(uint32_t value) {
  sm_port_write(reinterpret_cast<uint8_t *>(&value), sizeof value);
}

}  // namespace

extern "C" int main() {
  tflite::MicroMutableOpResolver<2> resolver;
  resolver.AddAdd();
  send(smolk::arena_fits(&model, resolver, memory, kLargest));
  send(smolk::arena_bytes_needed(&model, resolver, memory, kLargest));
  resolver.AddDequantize();

  const size_t needed = smolk::arena_bytes_needed(&model, resolver, memory + 3, kLargest);
  send(needed);
  send(run(resolver, memory, kLargest));
  send(smolk::arena_bytes_needed(&model, resolver, memory, needed / 2));
  for (size_t offset = 0; offset < kOffsets; ++offset) {
    send(smolk::arena_fits(&model, resolver, memory + offset, needed) && run(resolver, memory + offset, needed));
  }

  // x: refused; o: accepted, and the model ran; ?: anything else, such as a write past the end.
  for (size_t size = 0; size < kLargest; ++size) {
    uint8_t *arena = memory + size / 4 % kOffsets;
    arena[size] = kUntouched;
    const char letter = !smolk::arena_fits(&model, resolver, arena, size) ? 'x'
                        : run(resolver, arena, size)                      ? 'o'
                                                                          : '?';
    send(arena[size] == kUntouched ? letter : '?');
  }
  for (;;) {
    sm_port_idle();
  }
}
