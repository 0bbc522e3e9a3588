/* Runs the assembly routine that the host names by number, then sends its result, cycles and wait states. */
#include "ports/port.h"

typedef uint32_t (*routine)(uint32_t argument);
extern const routine routines[];

static volatile uint32_t ticks;

static void tick(void) {
  __asm__ volatile("vmov.f32 s0, #7.0\ncmp r0, r0" ::: "s0", "cc");
  ticks++;
}

uint32_t start_timer(uint32_t period_ms) {
  sm_port_start_sampler(tick, period_ms);
  return 0;
}

uint32_t count_ticks(void) {
  return ticks;
}

int main(void) {
  for (;;) {
    uint32_t request[2], reply[4];
    if (!sm_port_read((uint8_t *)request, sizeof request)) {
      sm_port_idle();
      continue;
    }
    routine chosen = routines[request[0]];
    sm_port_reset_stack_mark();
    uint32_t waits = sm_port_wait_cycles();
    uint32_t cycles = sm_port_cycles();
    reply[0] = chosen(request[1]);
    reply[1] = sm_port_cycles() - cycles;
    reply[2] = sm_port_wait_cycles() - waits;
    reply[3] = sm_port_stack_peak();
    sm_port_write((const uint8_t *)reply, sizeof reply);
  }
}
