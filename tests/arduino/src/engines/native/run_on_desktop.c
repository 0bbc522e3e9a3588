/* Runs a generated model on this computer, so on the plain C kernels: windows on stdin, outputs on stdout. */
#include <stdio.h>
#include <stdlib.h>

#include "engines/engine.h"
#include "engines/native/model.h"

static size_t bytes_of(sm_tensor tensor) {
  return tensor.count * (tensor.dtype == SM_INT8 ? 1 : 4);
}

int main(void) {
  sm_engine engine = {.memory = malloc(sm_native_arena_bytes)};
  const sm_tensor input = sm_engine_input(&engine, 0);
  const sm_tensor output = sm_engine_output(&engine);
  while (fread(input.data, bytes_of(input), 1, stdin) == 1) {
    sm_engine_invoke(&engine);
    fwrite(output.data, bytes_of(output), 1, stdout);
  }
  free(engine.memory);
  return 0;
}
