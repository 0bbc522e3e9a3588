/* Runs a generated model on whatever arrives: the inputs' bytes in, the output's bytes out. */
#include "engines/engine.h"
#include "ports/port.h"

extern uint32_t sm_bss_end[];

static uint32_t bytes_of(sm_tensor tensor) {
  return tensor.count * (tensor.dtype == SM_INT8 ? 1 : tensor.dtype == SM_FLOAT32 ? 4 : 2);
}

int main(void) {
  sm_engine engine = {.memory = (uint8_t *)sm_bss_end}; /* the rest of RAM */
  sm_port_start();
  for (;;) {
    const sm_tensor input = sm_engine_input(&engine, 0);
    const sm_tensor output = sm_engine_output(&engine);
    for (uint32_t got = 0; got < bytes_of(input);) {
      got += sm_port_read((uint8_t *)input.data + got, bytes_of(input) - got);
    }
    sm_engine_invoke(&engine);
    sm_port_write(output.data, bytes_of(output));
  }
}
