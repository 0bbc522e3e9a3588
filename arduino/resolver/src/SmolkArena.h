// Checks and sizes a TFLite Micro arena. The library uses many of its allocations unchecked, so an arena that is a
// little too small can crash it. Ask before you build the interpreter:
//
//   if (!smolk::arena_fits(model, resolver, arena, sizeof arena)) { ... }
//
// Both functions start the model on trial in the arena, and so overwrite it. They take any resolver.
#ifndef SMOLK_ARENA_H
#define SMOLK_ARENA_H

#include <setjmp.h>

#include "SmolkKernels.h"

#pragma push_macro("abs")
#undef abs  // Arduino's macro breaks the library's headers

#include "smolk/engines/tflm/guarded_arena.h"
#include "tensorflow/lite/micro/micro_interpreter.h"

#pragma pop_macro("abs")

inline void sm::arena_exhausted(void *way_out, size_t) {
  longjmp(*static_cast<jmp_buf *>(way_out), 1);
}

namespace smolk {
namespace detail {

constexpr size_t kArenaAlignment = 16;

enum class Trial { kStarted, kArenaTooSmall, kModelRefused };

// The bytes that the library skips at the start of an arena.
inline size_t padding_of(const uint8_t *arena) {
  return (0 - reinterpret_cast<uintptr_t>(arena)) % kArenaAlignment;
}

inline Trial try_to_start(const tflite::Model *model, const tflite::MicroOpResolver &resolver, uint8_t *arena,
                          size_t size) {
#if defined(__arm__) && defined(__ARM_FP)
  // newlib's longjmp does not restore these, so make this function do it.
  __asm__ volatile("" ::: "d8", "d9", "d10", "d11", "d12", "d13", "d14", "d15");
#endif
  jmp_buf way_out;
  if (setjmp(way_out) != 0 || size < padding_of(arena)) {
    return Trial::kArenaTooSmall;
  }
  const size_t padding = padding_of(arena);
  tflite::MicroAllocator *allocator = sm::guarded_allocator(arena + padding, size - padding, &way_out);
  // It is never destroyed: after a failed start, the destructor reads nodes that were never filled in.
  alignas(tflite::MicroInterpreter) uint8_t room[sizeof(tflite::MicroInterpreter)];
  auto *interpreter = new (room) tflite::MicroInterpreter(model, resolver, allocator, nullptr, nullptr);
  return interpreter->AllocateTensors() == kTfLiteOk ? Trial::kStarted : Trial::kModelRefused;
}

}  // namespace detail

// False if the model would run out of this arena. Any other fault is left for AllocateTensors() to report.
inline bool arena_fits(const tflite::Model *model, const tflite::MicroOpResolver &resolver, uint8_t *arena,
                       size_t size) {
  return detail::try_to_start(model, resolver, arena, size) != detail::Trial::kArenaTooSmall;
}

// A size of arena that is enough at any address, or 0 if the model does not start in this one. Unlike
// arena_used_bytes(), it counts alignment and what start-up borrows. It bisects, in about a dozen trials.
inline size_t arena_bytes_needed(const tflite::Model *model, const tflite::MicroOpResolver &resolver, uint8_t *arena,
                                 size_t size) {
  if (detail::try_to_start(model, resolver, arena, size) != detail::Trial::kStarted) {
    return 0;
  }
  constexpr size_t kBlock = detail::kArenaAlignment;
  const size_t padding = detail::padding_of(arena);
  size_t too_few_blocks = 0;
  size_t enough_blocks = (size - padding + kBlock - 1) / kBlock;
  while (enough_blocks - too_few_blocks > 1) {
    const size_t blocks = (too_few_blocks + enough_blocks) / 2;
    if (arena_fits(model, resolver, arena + padding, blocks * kBlock)) {
      enough_blocks = blocks;
    } else {
      too_few_blocks = blocks;
    }
  }
  return (enough_blocks + 1) * kBlock;  // one more, for an arena that is not aligned
}

}  // namespace smolk

#endif
