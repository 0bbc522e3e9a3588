/* Hooks that unicorn calls for every basic block and every read from flash. They are in C because a model runs
   hundreds of millions of instructions. counter.py mirrors the structures and supplies every timing figure. */
#include <stddef.h>
#include <stdint.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

#define LINE_BYTES 16
#define CACHE_LINES 128
#define IT_STATE_BITS 0x0600FC00u

typedef struct {
  uint64_t cycles, waits;
} totals;

typedef struct {
  uint16_t size; /* 0 until it has been priced */
  uint16_t always_jumps;
  uint32_t cycles;
  uint64_t cached_at; /* `cache_fills` when all its lines were last found in the cache */
} block;

enum { RUNNING, TIME_IS_UP, UNPRICED_BLOCK, EXCEPTION, MISALIGNED };

typedef struct {
  int (*start)(void *engine, uint64_t begin, uint64_t until, uint64_t timeout, size_t count);
  int (*stop)(void *engine);
  int (*read_register)(void *engine, int id, void *value);
  int (*write_register)(void *engine, int id, const void *value);
  totals *totals;
  block *blocks;        /* one for each halfword of flash */
  const uint16_t *code; /* the flash again, from address 0 */
  uint64_t stop_at, cache_fills;
  uint32_t refill_cycles, flash_waits, miss_waits, cache_on;
  uint32_t status_register, program_counter, first_argument;
  uint32_t stop_reason, exception, arguments[4];
  uint32_t block_address, block_size; /* the block that was entered last */
  uint32_t falls_through_to;          /* where it goes on at no cost; 0 before the first */
  uint32_t lines[CACHE_LINES];
} counter;

static void stop(void *engine, counter *state, uint32_t reason) {
  state->stop_reason = reason;
  state->stop(engine);
}

static void fetch_through_cache(counter *state, block *entry, uint32_t first_line, uint32_t last_line) {
  uint64_t fills_before = state->cache_fills;
  for (uint32_t line = first_line; line <= last_line; line++) {
    if (state->lines[line % CACHE_LINES] == line) {
      continue;
    }
    state->lines[line % CACHE_LINES] = line;
    state->cache_fills++;
    state->totals->waits += state->miss_waits;
  }
  if (state->cache_fills == fills_before) {
    entry->cached_at = fills_before;
  }
}

static void count_block(counter *state, uint32_t address, uint32_t size) {
  block *entry = &state->blocks[address / 2];
  int jumped = state->falls_through_to && address != state->falls_through_to;
  state->totals->cycles += entry->cycles + (jumped ? state->refill_cycles : 0);
  state->falls_through_to = entry->always_jumps ? UINT32_MAX : address + size;

  uint32_t first_line = address / LINE_BYTES;
  uint32_t last_line = (address + size - 1) / LINE_BYTES;
  if (!state->cache_on) {
    uint32_t already_fetched = !jumped && address % LINE_BYTES;
    state->totals->waits += (last_line + 1 - first_line - already_fetched) * state->flash_waits;
  } else if (entry->cached_at != state->cache_fills) {
    fetch_through_cache(state, entry, first_line, last_line);
  }
}

EXPORT void on_block(void *engine, uint64_t address, uint32_t size, counter *state) {
  if (state->stop_reason != RUNNING) {
    return;
  }
  state->block_address = (uint32_t)address;
  state->block_size = size;
  if (state->blocks[address / 2].size != size) {
    stop(engine, state, UNPRICED_BLOCK);
  } else if (state->totals->cycles + state->totals->waits >= state->stop_at) {
    stop(engine, state, TIME_IS_UP);
  } else {
    count_block(state, (uint32_t)address, size);
  }
}

EXPORT void clear_it_state(void *engine, counter *state) {
  uint32_t status;
  state->read_register(engine, (int)state->status_register, &status);
  if (!(status & IT_STATE_BITS)) {
    return;
  }
  status &= ~IT_STATE_BITS;
  state->write_register(engine, (int)state->status_register, &status);
}

/* Unicorn allows any alignment, where the processor allows it only for single integer loads and stores. */
static void check_alignment(void *engine, counter *state, uint64_t address, int size) {
  if (size < 4 || address % 4 == 0) {
    return;
  }
  uint32_t place;
  state->read_register(engine, (int)state->program_counter, &place);
  uint32_t opcode = state->code[place / 2];
  int short_list = opcode >> 12 == 0xC;
  int list_or_pair = opcode >> 9 == 0x74;
  int floating = opcode >> 9 == 0x76;
  if (short_list || list_or_pair || floating) {
    stop(engine, state, MISALIGNED);
  }
}

EXPORT void on_flash_read(void *engine, int type, uint64_t address, int size, int64_t value, counter *state) {
  (void)type;
  (void)value;
  /* Unicorn 2.1 stores the IT state for a memory hook and leaves it there, so after a conditional load the next
     block would run as if it were conditional too. */
  clear_it_state(engine, state);
  check_alignment(engine, state, address, size);
  uint32_t words = (uint32_t)((address + (uint64_t)size + 3) / 4 - address / 4);
  state->totals->waits += words * state->flash_waits;
}

EXPORT void on_ram_access(void *engine, int type, uint64_t address, int size, int64_t value, counter *state) {
  (void)type;
  (void)value;
  clear_it_state(engine, state);
  check_alignment(engine, state, address, size);
}

EXPORT void on_exception(void *engine, uint32_t number, counter *state) {
  state->exception = number;
  for (int index = 0; index < 4; index++) {
    state->read_register(engine, (int)state->first_argument + index, &state->arguments[index]);
  }
  stop(engine, state, EXCEPTION);
}

/* Goes on from where the processor stopped, and returns unicorn's status. */
EXPORT int resume(void *engine, counter *state) {
  uint32_t place;
  state->read_register(engine, (int)state->program_counter, &place);
  state->stop_reason = RUNNING;
  return state->start(engine, place | 1, 0, 0, 0);
}
