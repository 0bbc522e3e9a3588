/* Runs an assembly loop and its reference implementation in C on the same operands, and sends back both rows of sums.
 */
#include "engines/native/rows.h"
#include "ports/port.h"

enum { FIR, FIR_ADD, DOT, WEIGH, FIR_FLOAT, WEIGH_FLOAT, WEIGH_HALF, READ_FLOAT, READ_HALF, BLOCK };

static struct {
  int32_t loop, counts[3];
  int32_t first[1024], second[256], sums[256];
} job;

#define RUN(form, sums)                                                \
  switch (job.loop) {                                                  \
    case FIR:                                                          \
      sm_fir_row_s8_##form(first, second, sums, n[0], n[1]);           \
      break;                                                           \
    case FIR_ADD:                                                      \
      sm_fir_row_add_s8_##form(first, second, sums, n[0], n[1]);       \
      break;                                                           \
    case DOT:                                                          \
      sm_dot_rows_s8_##form(first, second, sums, n[0], n[1], n[2]);    \
      break;                                                           \
    case BLOCK:                                                        \
      sm_dot_block_s8_##form(first, second, sums, n[0], n[1]);         \
      break;                                                           \
    case WEIGH:                                                        \
      sm_weigh_rows_s8_##form(first, second, sums, n[0], n[1], n[2]);  \
      break;                                                           \
    case WEIGH_FLOAT:                                                  \
      sm_weigh_rows_f32_##form(first, second, sums, n[0], n[1], n[2]); \
      break;                                                           \
    case WEIGH_HALF:                                                   \
      sm_weigh_rows_f16_##form(first, second, sums, n[0], n[1], n[2]); \
      break;                                                           \
    case READ_FLOAT:                                                   \
      sm_read_row_f32_##form(first, n[0], sums, n[1]);                 \
      break;                                                           \
    case READ_HALF:                                                    \
      sm_read_row_f16_##form(first, n[0], sums, n[1]);                 \
      break;                                                           \
    default:                                                           \
      sm_fir_row_add_f32_##form(first, second, sums, n[0], n[1]);      \
  }

int main(void) {
  static int32_t reference_sums[256];
  const void *first = job.first;
  const void *second = job.second;
  void *tuned = job.sums;
  void *reference = reference_sums;
  const int32_t *n = job.counts;
  sm_port_start();
  for (;;) {
    for (uint32_t got = 0; got < sizeof job;) {
      got += sm_port_read((uint8_t *)&job + got, sizeof job - got);
    }
    for (int i = 0; i < 256; i++) {
      reference_sums[i] = job.sums[i];
    }
    RUN(m4, tuned)
    RUN(plain, reference)
    sm_port_write(tuned, sizeof job.sums);
    sm_port_write(reference, sizeof reference_sums);
  }
}
