// Sends one letter for each arena size from 0: x if the guard stopped the library, o if the model then gave the
// right answer, ? for anything else. After those come all float16 values, widened.
#include <setjmp.h>

#include "engines/tflm/float16_resolver.h"
#include "engines/tflm/guarded_arena.h"
#include "ports/port.h"

namespace {

struct : tflite::MicroProfilerInterface {
  uint32_t BeginEvent(const char *) override {
    return 0;
  }
  void EndEvent(uint32_t) override {}
} no_profiler;

const struct {
  tflite::Model header;
  uint16_t three_and_a_half;
} model = {{TFLITE_SCHEMA_VERSION, kTfLiteFloat16, 1}, 0x4300};

alignas(16) uint8_t bytes[LARGEST_ARENA];
jmp_buf way_out;

tflite::MicroAllocator *allocator(size_t size) {
#if GUARDED
  return sm::guarded_allocator(bytes, size, nullptr);
#else
  alignas(8) static uint8_t room[64];
  static tflite::GreedyMemoryPlanner planner;
  return tflite::MicroAllocator::Create(new (room) tflite::SingleArenaBufferAllocator(bytes, size), &planner);
#endif
}

__attribute__((noinline)) uint8_t attempt(size_t size) {
  if (setjmp(way_out)) {
    return 'x';
  }
  sm::Float16Resolver<2> resolver;
  resolver.AddAdd();
  resolver.AddDequantize();
  tflite::MicroInterpreter interpreter(&model.header, resolver, allocator(size), nullptr, &no_profiler);
  if (interpreter.AllocateTensors() != kTfLiteOk) {
    return '?';
  }
  *static_cast<float *>(interpreter.input(0)->data.data) = 1;
  interpreter.Invoke();
  return *static_cast<float *>(interpreter.output(0)->data.data) == 4.5f ? 'o' : '?';
}

}  // namespace

void sm::arena_exhausted(void *, size_t) {
  longjmp(way_out, 1);
}

extern "C" int main() {
  for (size_t size = 0; size < sizeof bytes; ++size) {
    const uint8_t letter = attempt(size);
    sm_port_write(&letter, 1);
  }
  for (uint32_t first = 0; first < 65536; first += 256) {
    float values[256];
    for (uint32_t index = 0; index < 256; ++index) {
      values[index] = sm::widen(static_cast<uint16_t>(first + index));
    }
    sm_port_write(reinterpret_cast<uint8_t *>(values), sizeof values);
  }
  for (;;) {
    sm_port_idle();
  }
}
