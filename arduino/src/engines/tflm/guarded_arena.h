// An arena that is too small must end in a message. The library uses many of its allocations unchecked, and lets
// lasting ones overwrite temporary ones, so it would crash and take the USB port with it. These subclasses leave
// the library at the first request that does not fit. Nothing leaks, since it has no memory but the arena.
#ifndef SM_TFLM_GUARDED_ARENA_H
#define SM_TFLM_GUARDED_ARENA_H

#include <stddef.h>
#include <stdint.h>

#include <new>

#include "tensorflow/lite/micro/arena_allocator/single_arena_buffer_allocator.h"
#include "tensorflow/lite/micro/memory_planner/greedy_memory_planner.h"
#include "tensorflow/lite/micro/micro_allocator.h"

namespace sm {

// Supplied by the engine, whose `owner` it was given. `missing_bytes` is a lower bound: later requests may need more.
[[noreturn]] void arena_exhausted(void *owner, size_t missing_bytes);

class GuardedArena : public tflite::SingleArenaBufferAllocator {
 public:
  GuardedArena(uint8_t *bytes, size_t size, void *owner) : SingleArenaBufferAllocator(bytes, size), owner_(owner) {}

  uint8_t *AllocatePersistentBuffer(size_t size, size_t alignment) override {
    const size_t padding = (reinterpret_cast<uintptr_t>(tail()) - size) % alignment;
    require(size + padding, GetAvailableMemory(1));
    return SingleArenaBufferAllocator::AllocatePersistentBuffer(size, alignment);
  }

  uint8_t *AllocateTemp(size_t size, size_t alignment) override {
    const size_t available = GetAvailableMemory(1);
    const size_t padding = (available - reinterpret_cast<uintptr_t>(tail())) % alignment;
    require(padding, available);
    require(size, available - padding);
    return SingleArenaBufferAllocator::AllocateTemp(size, alignment);
  }

  TfLiteStatus ResizeBuffer(uint8_t *buffer, size_t size, size_t alignment) override {
    require(size, tail() - buffer);
    return SingleArenaBufferAllocator::ResizeBuffer(buffer, size, alignment);
  }

  TF_LITE_REMOVE_VIRTUAL_DELETE

 private:
  void require(size_t wanted, size_t available) const {
    if (wanted > available) {
      arena_exhausted(owner_, wanted - available);
    }
  }

  void *owner_;
};

// The planner keeps its list in what is left of the arena, and fails only when that is full.
class GuardedPlanner : public tflite::GreedyMemoryPlanner {
 public:
  explicit GuardedPlanner(void *owner) : owner_(owner) {}

  using GreedyMemoryPlanner::AddBuffer;

  TfLiteStatus AddBuffer(int size, int first_used, int last_used) override {
    if (GreedyMemoryPlanner::AddBuffer(size, first_used, last_used) != kTfLiteOk) {
      arena_exhausted(owner_, 1);
    }
    return kTfLiteOk;
  }

  TF_LITE_REMOVE_VIRTUAL_DELETE

 private:
  void *owner_;
};

// Both objects live in the arena, as the library's own do, so that a size found here holds in any other firmware.
inline tflite::MicroAllocator *guarded_allocator(uint8_t *bytes, size_t size, void *owner) {
  GuardedArena first(bytes, size, owner);
  void *place = first.AllocatePersistentBuffer(sizeof(GuardedArena), alignof(GuardedArena));
  GuardedArena *arena = new (place) GuardedArena(first);
  place = arena->AllocatePersistentBuffer(sizeof(GuardedPlanner), alignof(GuardedPlanner));
  return tflite::MicroAllocator::Create(arena, new (place) GuardedPlanner(owner));
}

}  // namespace sm

#endif
