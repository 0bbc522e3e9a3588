/* LSTM, GRU and RNN. Every operation, and their order, is that of the loop in model.tflite, which the exporter's
 * tflite/recurrent.py writes; so the two agree bit for bit. */
#include "support.h"

#define STATE_STEPS 16384.0f /* in int8, a state of 1 meets the weights as this integer */

typedef struct {
  void *vector; /* what a projection reads: int16 values, or a zero and then floats */
  void *sums;   /* what it makes of them, in int32 or float; and between layers, the lower one's output */
  float *gates, *spare;
} work_rows;

/* A product that is rounded before anything is added to it, on processors that could fuse the two as well. */
SM_INLINE float times(float a, float b) {
#if SM_TUNED
  return sm_product(a, b);
#else
  volatile float product = a * b;
  return product;
#endif
}

SM_INLINE float limited(float x, float low, float high) {
  return x < low ? low : x > high ? high : x;
}

/* A ratio of polynomials, within 3e-7. */
SM_INLINE float tanh_of(float x) {
  if (__builtin_fabsf(x) > 8.5f) {
    x = x < 0.0f ? -8.5f : 8.5f;
  }
  const float square = times(x, x);
  float above = times(square, 1.4107419e-08f);
  float below = times(square, 8.080295e-07f);
#define TERM(a, b)                \
  do {                            \
    above += (a);                 \
    below += (b);                 \
    above = times(above, square); \
    below = times(below, square); \
  } while (0)
  TERM(2.1138616e-05f, 0.00033378243f);
  TERM(0.0035273277f, 0.025997374f);
  TERM(0.1340764f, 0.46740964f);
  return times(x, above + 1.0f) / (below + 1.0f);
}

static void apply(const sm_gate_function *function, int32_t count, const float *in, float *out) {
  const float *const end = in + count;
  if (function->activation == SM_TANH) {
    do {
      *out++ = tanh_of(*in++);
    } while (in != end);
  } else if (function->activation == SM_LOGISTIC) {
    do {
      *out++ = times(tanh_of(times(*in++, 0.5f)), 0.5f) + 0.5f;
    } while (in != end);
  } else {
    const sm_gate_function line = *function;
    do {
      *out++ = limited(times(*in++, line.slope) + line.shift, line.low, line.high);
    } while (in != end);
  }
}

/* Four rows against `blocks` fours of values. Returns where the next four rows' weights start. */
SM_INLINE const int8_t *dot_four_rows(const int8_t *weights, const int16_t *values, int32_t blocks, int32_t *sums) {
  int32_t first = 0;
  int32_t second = 0;
  int32_t third = 0;
  int32_t fourth = 0;
#if SM_TUNED
  int32_t early, late, word, pair;
  // clang-format off
#define ROW(sum)                                       \
  "sxtb16 %[pair], %[word]\n"                          \
  "sxtb16 %[word], %[word], ror #8\n"                  \
  "smlad %[" #sum "], %[pair], %[early], %[" #sum "]\n" \
  "smlad %[" #sum "], %[word], %[late], %[" #sum "]\n"
// clang-format on
#define WORD(offset) "ldr %[word], [%[weights], #" #offset "]\n"
  __asm__ volatile(
      "1: ldr %[early], [%[values]], #8\n"
      "ldr %[word], [%[weights]], #16\n"
      "ldr %[late], [%[values], #-4]\n" ROW(first) WORD(-12) ROW(second) WORD(-8) ROW(third) WORD(-4) ROW(fourth)
      "subs %[blocks], #1\n"
      "bne 1b\n"
      : [first] "+r"(first), [second] "+r"(second), [third] "+r"(third), [fourth] "+r"(fourth),
        [weights] "+r"(weights), [values] "+r"(values), [blocks] "+r"(blocks), [early] "=&r"(early),
        [late] "=&r"(late), [word] "=&r"(word), [pair] "=&r"(pair)
      :
      : "cc", "memory");
#else
#define ROW(w) ((w)[0] * values[0] + (w)[2] * values[1] + (w)[1] * values[2] + (w)[3] * values[3])
  for (; blocks > 0; blocks--, weights += 16, values += 4) {
    first += ROW(weights);
    second += ROW(weights + 4);
    third += ROW(weights + 8);
    fourth += ROW(weights + 12);
  }
#endif
  sums[0] = first;
  sums[1] = second;
  sums[2] = third;
  sums[3] = fourth;
  return weights;
}

static __attribute__((noinline)) void dot_rows(const sm_projection *projection, const int16_t *values, int32_t *sums) {
  const int8_t *weights = projection->weights.values;
  const int32_t blocks = sm_groups_of(projection->depth, 4);
  const int32_t *const end = sums + projection->rows;
  for (; sums < end; sums += 4) {
    weights = dot_four_rows(weights, values, blocks, sums);
  }
}

/* out = weights @ the vector that was last loaded + onto. */
static void project(const sm_projection *projection, const work_rows *work, const float *onto, float *out) {
  const int32_t rows = projection->rows;
  const int32_t shift = projection->shift;
  const float *gains = projection->gains;
  if (gains) {
    const int32_t *sums = work->sums;
    const int32_t half = 1 << (shift - 1);
    dot_rows(projection, work->vector, work->sums);
#define BODY(i) out[i] = times((float)((sums[i] + half) >> shift), gains[i]) + onto[i]
#define ADVANCE(n) \
  do {             \
    out += n;      \
    sums += n;     \
    gains += n;    \
    onto += n;     \
  } while (0)
    SM_UNROLLED(rows, BODY, ADVANCE);
#undef BODY
#undef ADVANCE
    return;
  }
  const int32_t blocks = sm_groups_of(rows, 8);
  const void *weights = projection->weights.values;
  float *sums = work->sums;
  if (projection->weights.half) {
    SM_ROW(sm_weigh_rows_f16)(weights, work->vector, sums, blocks, 8 * blocks, projection->depth);
  } else {
    SM_ROW(sm_weigh_rows_f32)(weights, work->vector, sums, blocks, 8 * blocks, projection->depth);
  }
#define BODY(i) out[i] = sums[i] + onto[i]
#define ADVANCE(n) \
  do {             \
    out += n;      \
    sums += n;     \
    onto += n;     \
  } while (0)
  SM_UNROLLED(rows, BODY, ADVANCE);
}

static void load_floats(const float *values, int32_t count, float *vector) {
  vector[0] = 0.0f;
  for (int32_t i = 0; i < count; i++) {
    vector[1 + i] = values[i];
  }
}

static void load_input(const sm_projection *reader, const void *values, const work_rows *work) {
  if (!reader->gains) {
    load_floats(values, reader->depth, work->vector);
    return;
  }
  int16_t *vector = work->vector;
  for (int32_t i = reader->depth - 1; i >= 0; i--) {
    vector[i] = ((const int8_t *)values)[i];
  }
}

static void load_state(const sm_projection *reader, const float *values, const work_rows *work) {
  if (!reader->gains) {
    load_floats(values, reader->depth, work->vector);
    return;
  }
  int16_t *vector = work->vector;
  for (int32_t i = reader->depth - 1; i >= 0; i--) {
    vector[i] = (int16_t)times(values[i], STATE_STEPS);
  }
}

static void finish_lstm(const sm_recurrent_layer *layer, const work_rows *work, float *hidden) {
  const int32_t units = layer->units;
  float *admit = work->gates;
  float *show = admit + units;
  float *remember = show + units;
  float *news = remember + units;
  float *cell = hidden + units;
  apply(&layer->functions[0], 3 * units, admit, admit);
  apply(&layer->functions[1], units, news, news);
  for (int32_t i = 0; i < units; i++) {
    cell[i] = times(remember[i], cell[i]) + times(admit[i], news[i]);
  }
  apply(&layer->functions[2], units, cell, hidden);
  for (int32_t i = 0; i < units; i++) {
    hidden[i] = times(show[i], hidden[i]);
  }
}

static void finish_gru(const sm_recurrent_layer *layer, const work_rows *work, float *hidden) {
  const int32_t units = layer->units;
  float *keep = work->gates;
  float *reset = keep + units;
  float *news = reset + units;
  float *recalled = work->spare;
  apply(&layer->functions[0], 2 * units, keep, keep);
  if (layer->cell == SM_GRU_LINEAR_BEFORE_RESET) {
    project(&layer->candidate, work, layer->candidate.biases, recalled);
    for (int32_t i = 0; i < units; i++) {
      news[i] += times(reset[i], recalled[i]);
    }
  } else {
    for (int32_t i = 0; i < units; i++) {
      recalled[i] = times(reset[i], hidden[i]);
    }
    load_state(&layer->candidate, recalled, work);
    project(&layer->candidate, work, news, news);
  }
  apply(&layer->functions[1], units, news, news);
  for (int32_t i = 0; i < units; i++) {
    hidden[i] = times(keep[i], hidden[i] - news[i]) + news[i];
  }
}

static void take_step(const sm_recurrent_layer *layer, const work_rows *work, const void *in, float *hidden) {
  load_input(&layer->incoming, in, work);
  project(&layer->incoming, work, layer->incoming.biases, work->gates);
  load_state(&layer->recurring, hidden, work);
  project(&layer->recurring, work, work->gates, work->gates);
  if (layer->cell == SM_LSTM) {
    finish_lstm(layer, work, hidden);
  } else if (layer->cell == SM_RNN) {
    apply(&layer->functions[0], layer->units, work->gates, hidden);
  } else {
    finish_gru(layer, work, hidden);
  }
}

/* Writes a layer's output for these values of its units. */
static void store(const sm_recurrent_layer *layer, const work_rows *work, const float *values, void *out) {
  int32_t count = layer->units;
  if (layer->readout.rows > 0) {
    load_state(&layer->readout, values, work);
    project(&layer->readout, work, layer->readout.biases, work->spare);
    values = work->spare;
    count = layer->readout.rows;
  }
  if (layer->incoming.gains) {
    sm_quantise_f32(layer->scale, layer->zero_point, count, values, out);
  } else {
    sm_copy_bytes(values, out, 4 * count);
  }
}

void sm_recurrent(const sm_recurrent_params *params, const void *in, void *out, void *scratch) {
  const sm_recurrent_layer *const first = params->layers;
  const sm_recurrent_layer *const top = first + params->layer_count - 1;
  const int32_t width = params->width;
  const int32_t units = top->units;
  const int32_t value_bytes = first->incoming.gains ? 1 : 4;
  const sm_returns returns = params->returns;
  float *const rows = scratch;
  float *const total = rows + 4 * width;
  float *hidden = rows + 5 * width;
  const work_rows work = {rows, rows + width, rows + 2 * width, rows + 3 * width};
  uint8_t *const results = (uint8_t *)out + params->out_first * value_bytes;

  sm_fill(rows, 4 * width, 0); /* the vector's padding meets weights of zero, but is read */
  sm_fill_floats(total, units, returns == SM_RETURNS_MAX ? -__FLT_MAX__ : 0.0f);
  for (int32_t taken = 0; taken < params->steps; taken++) {
    const int32_t time = params->backward ? params->steps - 1 - taken : taken;
    const void *input = (const uint8_t *)in + time * first->incoming.depth * value_bytes;
    hidden = rows + 5 * width;
    for (const sm_recurrent_layer *layer = first; layer != top; layer++, input = work.sums) {
      take_step(layer, &work, input, hidden);
      store(layer, &work, hidden, work.sums);
      hidden += (layer->cell == SM_LSTM ? 2 : 1) * layer->units;
    }
    take_step(top, &work, input, hidden);
    if (returns == SM_RETURNS_SEQUENCE) {
      store(top, &work, hidden, results + time * params->out_stride * value_bytes);
    } else if (returns == SM_RETURNS_MEAN) {
      for (int32_t i = 0; i < units; i++) {
        total[i] += hidden[i];
      }
    } else if (returns == SM_RETURNS_MAX) {
      for (int32_t i = 0; i < units; i++) {
        total[i] = hidden[i] > total[i] ? hidden[i] : total[i];
      }
    }
  }
  if (returns == SM_RETURNS_SEQUENCE) {
    return;
  }
  for (int32_t i = 0; i < units && returns == SM_RETURNS_MEAN; i++) {
    total[i] *= 1.0f / (float)params->steps;
  }
  store(top, &work, returns == SM_RETURNS_LAST ? hidden : returns == SM_RETURNS_CELL ? hidden + units : total, results);
}
