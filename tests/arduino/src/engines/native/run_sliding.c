/* Runs an int8 convolution or pool through its C interface, on weights in TFLite's layout at any alignment. It sends
 * back the scratch and span that the C asks for, whether the bytes around output and scratch are intact, and the
 * output. */
#include "engines/native/kernels.h"
#include "ports/port.h"

enum { CONV, DEPTHWISE, MAX_POOL, AVERAGE_POOL };
enum { GUARD = 64, UNTOUCHED = 0x5A };

static struct {
  int32_t kind;
  sm_geometry geometry;
  sm_range range;
  int32_t pad_value, weight_bytes, misalignment, measures_span;
} job;
static sm_scaling scalings[256];
static int8_t weights[40000], in[30000], out[30000];
static int32_t scratch[12000];

static void receive(void *to, uint32_t bytes) {
  for (uint32_t got = 0; got < bytes;) {
    got += sm_port_read((uint8_t *)to + got, bytes - got);
  }
}

static bool is_untouched(const int8_t *guard) {
  for (int i = 0; i < GUARD; i++) {
    if (guard[i] != UNTOUCHED) {
      return false;
    }
  }
  return true;
}

int main(void) {
  const sm_geometry *geometry = &job.geometry;
  const sm_shape *from = &geometry->in;
  const sm_shape *to = &geometry->out;
  sm_port_start();
  for (;;) {
    receive(&job, sizeof job);
    int8_t *const filters = weights + job.misalignment;
    int8_t *const input = in + job.misalignment;
    int8_t *const output = out + GUARD + job.misalignment;
    int8_t *const work = (int8_t *)scratch + GUARD;
    receive(filters, job.weight_bytes);
    receive(scalings, job.weight_bytes ? to->channels * sizeof(sm_scaling) : 0);
    receive(input, from->height * from->time * from->channels);
    const int32_t count = to->height * to->time * to->channels;
    const int32_t bytes = job.kind == CONV        ? sm_conv_s8_scratch(geometry)
                          : job.kind == DEPTHWISE ? sm_depthwise_s8_scratch(geometry)
                                                  : 0;
    const int32_t depth = job.weight_bytes / to->channels;
    const int32_t span = job.measures_span ? sm_conv_s8_span(filters, to->channels, depth) : 0;
    const sm_conv_s8_params params = {*geometry, filters, scalings, job.range, job.pad_value, span};
    sm_fill(output - GUARD, count + 2 * GUARD, UNTOUCHED);
    sm_fill(scratch, bytes + 2 * GUARD, UNTOUCHED);
    if (job.kind <= DEPTHWISE) {
      (job.kind == CONV ? sm_conv_s8 : sm_depthwise_s8)(&params, input, output, work);
    } else {
      (job.kind == MAX_POOL ? sm_max_pool_s8 : sm_average_pool_s8)(geometry, &job.range, input, output);
    }
    const bool intact = is_untouched(output - GUARD) && is_untouched(output + count) && is_untouched(work - GUARD) &&
                        is_untouched(work + bytes);
    const int32_t header[3] = {bytes, span, intact};
    sm_port_write((const uint8_t *)header, sizeof header);
    sm_port_write((const uint8_t *)output, count);
  }
}
