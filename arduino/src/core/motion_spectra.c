#include "motion_spectra.h"

#include "fft.h"
#include "sections.h"
#include "tensor.h"

#if SM_TRACKS_RATE

#define AXES 3
#define WEIGHTS (SM_MOTION_LAGS * AXES)
#define SECOND SM_MOTION_SECOND
#define SECONDS (SM_WINDOW / SECOND)
#define SPAN_SECONDS (SM_MOTION_SPAN / SECOND)
#define BEFORE_SPAN (SM_WINDOW - SM_MOTION_SPAN)
#define HALF (SM_WINDOW / 2)
#define STRIDE SM_MOTION_STRIDE
#define FULL_SCALE (SM_MOTION_SPAN / 2.0f) /* the peak that a sine of amplitude 1 makes */

enum { PULSE, X, Y, Z, CLEANED };
typedef enum { AT_THE_RATE, AT_TWICE, AT_HALF } reading;

static float *channel_of(sm_motion_spectra *state, uint32_t channel) {
  return state->work + channel * STRIDE + SM_MOTION_PAD;
}

/* These two move four floats at a time, since a small C library's memcpy and memset move bytes. */
static void copy(float *to, const float *from, uint32_t count) {
  for (const float *end = from + count; from < end; from += 4, to += 4) {
    to[0] = from[0];
    to[1] = from[1];
    to[2] = from[2];
    to[3] = from[3];
  }
}

static void clear(float *to, uint32_t count) {
  for (const float *end = to + count; to < end; to += 4) {
    to[0] = to[1] = to[2] = to[3] = 0;
  }
}

void sm_motion_put(sm_motion_spectra *state, const float *window, uint32_t channel) {
  copy(channel_of(state, channel), window, SM_WINDOW);
  state->is_whole = channel == SM_CHANNELS - 1;
}

/* Returns the median of the span's seconds. */
static float usual(const float *powers) {
  float sorted[SPAN_SECONDS];
  for (uint32_t count = 0; count < SPAN_SECONDS; count++) {
    const float power = powers[SECONDS - SPAN_SECONDS + count];
    uint32_t place = count;
    for (; place && sorted[place - 1] > power; place--) {
      sorted[place] = sorted[place - 1];
    }
    sorted[place] = power;
  }
  return sorted[SPAN_SECONDS / 2];
}

/* Gives each second's gain, and returns the pulse's size. */
static float find_gains(const float *pulse, float *gains) {
  float pulse_powers[SECONDS];
  float motion_powers[SECONDS];
  for (uint32_t second = 0; second < SECONDS; second++) {
    float pulse_sum = 0;
    float motion_sum = 0;
    for (const float *end = pulse + SECOND; pulse < end; pulse++) {
      const float x = pulse[X * STRIDE];
      const float y = pulse[Y * STRIDE];
      const float z = pulse[Z * STRIDE];
      pulse_sum += *pulse * *pulse;
      motion_sum += x * x + y * y + z * z;
    }
    pulse_powers[second] = pulse_sum / SECOND;
    motion_powers[second] = motion_sum / SECOND;
  }
  const float pulse_limit = SM_MOTION_PULSE_BURST * usual(pulse_powers) + SM_MOTION_LEAST_POWER;
  const float motion_limit = SM_MOTION_MOTION_BURST * usual(motion_powers) + SM_MOTION_CALM_G * SM_MOTION_CALM_G;
  for (uint32_t second = 0; second < SECONDS; second++) {
    const float pulse_share = pulse_limit / sm_greater(pulse_powers[second], pulse_limit);
    const float motion_share = motion_limit / sm_greater(motion_powers[second], motion_limit);
    gains[second] = sm_square_root(sm_lesser(pulse_share, motion_share));
  }
  return sm_square_root(pulse_limit);
}

/* Turns bursts down in all channels alike, and gives the pulse unit size. */
static void level(float *pulse) {
  float gains[SECONDS];
  const float to_unit = 1 / find_gains(pulse, gains);
  float from = gains[0];
  for (uint32_t second = 0; second < SECONDS; second++) {
    const float to = second + 1 < SECONDS ? sm_lesser(gains[second], gains[second + 1]) : gains[second];
    const float slope = (to - from) / SECOND;
    for (float gain = from, *end = pulse + SECOND; pulse < end; pulse++, gain += slope) {
      *pulse *= gain * to_unit;
      pulse[X * STRIDE] *= gain;
      pulse[Y * STRIDE] *= gain;
      pulse[Z * STRIDE] *= gain;
    }
    from = to;
  }
}

typedef struct {
  float x, y, z;
} triple;

/* The three products come before their sums, since the FPU stalls on a result that is used at once. */
SM_INLINE triple products(float factor, triple sample) {
  triple result = {factor * sample.x, factor * sample.y, factor * sample.z};
#if SM_HAS_FPU
  __asm__("" : "+t"(result.x), "+t"(result.y), "+t"(result.z));
#endif
  return result;
}

SM_INLINE triple sum_of(triple a, triple b) {
  return (triple){a.x + b.x, a.y + b.y, a.z + b.z};
}

SM_INLINE triple axes_at(const float *axes) {
  return (triple){axes[0], axes[STRIDE], axes[2 * STRIDE]};
}

/* Correlates three signals, which start `apart` floats from each other, with each axis. */
static void correlate(const float *signals, uint32_t apart, const float *axes, float sums[3][AXES]) {
  triple rows[3] = {{0, 0, 0}, {0, 0, 0}, {0, 0, 0}};
  for (const float *end = axes + SM_WINDOW; axes < end; axes += 2, signals += 2) {
    const triple first = axes_at(axes);
    const triple second = axes_at(axes + 1);
    const triple at_first = {signals[0], signals[apart], signals[2 * apart]};
    const triple at_second = {signals[1], signals[apart + 1], signals[2 * apart + 1]};
    rows[0] = sum_of(rows[0], products(at_first.x, first));
    rows[1] = sum_of(rows[1], products(at_first.y, first));
    rows[2] = sum_of(rows[2], products(at_first.z, first));
    rows[0] = sum_of(rows[0], products(at_second.x, second));
    rows[1] = sum_of(rows[1], products(at_second.y, second));
    rows[2] = sum_of(rows[2], products(at_second.z, second));
  }
  for (uint32_t row = 0; row < 3; row++) {
    sums[row][0] = rows[row].x;
    sums[row][1] = rows[row].y;
    sums[row][2] = rows[row].z;
  }
}

/* Solves in place, without pivoting, since the matrix is positive definite. `weights` starts as the right-hand side. */
static void solve(float matrix[WEIGHTS][WEIGHTS], float *weights) {
  for (uint32_t pivot = 0; pivot < WEIGHTS; pivot++) {
    for (uint32_t row = pivot + 1; row < WEIGHTS; row++) {
      const float factor = matrix[pivot][row] / matrix[pivot][pivot];
      for (uint32_t column = row; column < WEIGHTS; column++) {
        matrix[row][column] -= factor * matrix[pivot][column];
      }
      weights[row] -= factor * weights[pivot];
    }
  }
  for (uint32_t row = WEIGHTS; row--;) {
    for (uint32_t column = row + 1; column < WEIGHTS; column++) {
      weights[row] -= matrix[row][column] * weights[column];
    }
    weights[row] /= matrix[row][row];
  }
}

/* Finds the ridge regression of the pulse on the delayed axes, as a weight for each lag and axis. */
static void regress(const float *pulse, const float *axes, float weights[SM_MOTION_LAGS][AXES]) {
  float matrix[WEIGHTS][WEIGHTS]; /* only the upper triangle is used */
  for (uint32_t lag = 0; lag < SM_MOTION_LAGS; lag++) {
    float block[AXES][AXES];
    correlate(axes + lag * SM_MOTION_LAG_STEP, STRIDE, axes, block);
    for (uint32_t row = 0; row < WEIGHTS - lag * AXES; row++) {
      for (uint32_t axis = 0; axis < AXES; axis++) {
        matrix[row][(row / AXES + lag) * AXES + axis] = block[row % AXES][axis];
      }
    }
  }
  const float mean_power = (matrix[0][0] + matrix[1][1] + matrix[2][2]) / AXES;
  for (uint32_t row = 0; row < WEIGHTS; row++) {
    matrix[row][row] += SM_MOTION_RIDGE * mean_power + SM_WINDOW * SM_MOTION_STILL_G * SM_MOTION_STILL_G;
  }
  correlate(pulse, SM_MOTION_LAG_STEP, axes, weights);
  solve(matrix, (float *)weights);
}

SM_INLINE float weighted(triple weights, triple sample) {
  return weights.x * sample.x + weights.y * sample.y + weights.z * sample.z;
}

/* Each sample of the axes is read once, and its shares of the next two predictions are carried along. */
static void cancel_motion(const float *pulse, const float *axes, float *cleaned) {
  float found[SM_MOTION_LAGS][AXES];
  regress(pulse, axes, found);
  const triple now = {found[0][0], found[0][1], found[0][2]};
  const triple sooner = {found[1][0], found[1][1], found[1][2]};
  const triple later = {found[2][0], found[2][1], found[2][2]};
  for (uint32_t phase = 0; phase < SM_MOTION_LAG_STEP; phase++) {
    float owed_now = 0;
    float owed_next = 0;
    for (uint32_t index = phase; index < SM_WINDOW; index += SM_MOTION_LAG_STEP) {
      const triple sample = axes_at(axes + index);
      cleaned[index] = pulse[index] - (weighted(now, sample) + owed_now);
      owed_now = weighted(sooner, sample) + owed_next;
      owed_next = weighted(later, sample);
    }
  }
}

/* Each has HALF bins. */
typedef struct {
  float *raw, *recent, *whole, *motion;
} powers;

/* Three transforms give six spectra. Each result goes where a signal has been used up. Where in the window the span
   lies does not change its power, so the samples before it are just cleared. */
static powers find_powers(sm_motion_spectra *state, float *spare) {
  float *pulse = channel_of(state, PULSE);
  float *x = channel_of(state, X);
  float *y = channel_of(state, Y);
  float *z = channel_of(state, Z);
  float *cleaned = channel_of(state, CLEANED);
  for (uint32_t channel = PULSE; channel <= Z; channel++) {
    clear(channel_of(state, channel), BEFORE_SPAN);
  }
  const powers found = {.raw = x, .recent = z, .whole = z + HALF, .motion = spare};
  sm_power_spectra(x, y, spare, spare + HALF);
  sm_power_spectra(pulse, z, found.raw, x + HALF);
  clear(y, BEFORE_SPAN);
  copy(y + BEFORE_SPAN, cleaned + BEFORE_SPAN, SM_MOTION_SPAN);
  sm_power_spectra(y, cleaned, found.recent, found.whole);
  float tilt = 0;
  for (uint32_t bin = 0; bin < HALF; bin++, tilt++) {
    found.motion[bin] += spare[HALF + bin] + x[HALF + bin];
    found.raw[bin] *= tilt;
    found.recent[bin] *= tilt;
    found.whole[bin] *= tilt;
  }
  return found;
}

static float peak(const float *power) {
  float highest = 0;
  for (uint32_t bin = SM_MOTION_FIRST_BIN; bin < SM_MOTION_FIRST_BIN + SM_MOTION_BINS; bin++) {
    highest = sm_greater(highest, power[bin]);
  }
  return highest;
}

/* Writes the rows in order, through a buffer that keeps the last of them. */
typedef struct {
  const sm_tensor *input;
  uint32_t written;
  float *row;
} row_writer;

static void write_row(row_writer *writer) {
  sm_tensor_write(writer->input, writer->written, writer->row, SM_MOTION_BINS, 0, 1, 0);
  writer->written += SM_MOTION_BINS;
}

SM_INLINE void write_shares(row_writer *writer, const float *power, reading where, float highest) {
  const float scale = 1 / highest;
  float *next = writer->row;
  for (uint32_t bin = SM_MOTION_FIRST_BIN; bin < SM_MOTION_FIRST_BIN + SM_MOTION_BINS; bin++) {
    float value = power[bin];
    if (where == AT_TWICE) {
      value = 0.5f * power[2 * bin] + 0.25f * (power[2 * bin - 1] + power[2 * bin + 1]);
    } else if (where == AT_HALF) {
      value = 0.5f * (power[bin / 2] + power[(bin + 1) / 2]);
    }
    *next++ = sm_square_root(sm_lesser(value * scale, 1));
  }
  write_row(writer);
}

static void mark_rhythms(bool *rhythms, const float *shares) {
  float sum = 0;
  for (uint32_t bin = 0; bin < SM_MOTION_BINS; bin++) {
    sum += shares[bin];
  }
  const float limit = sm_greater(SM_MOTION_RHYTHM_SHARE, SM_MOTION_RHYTHM_PROMINENCE * sum / SM_MOTION_BINS);
  for (uint32_t bin = 0; bin < SM_MOTION_BINS; bin++) {
    rhythms[bin] = shares[bin] > limit;
  }
}

static void write_rows(row_writer *writer, const powers *found, bool *rhythms) {
  const float raw_peak = peak(found->raw) + SM_MOTION_LEAST_PEAK;
  const float recent_peak = peak(found->recent) + SM_MOTION_LEAST_PEAK;
  const float motion_peak = peak(found->motion) + FULL_SCALE * SM_MOTION_STILL_G * FULL_SCALE * SM_MOTION_STILL_G;
  write_shares(writer, found->raw, AT_THE_RATE, raw_peak);
  write_shares(writer, found->raw, AT_TWICE, raw_peak);
  write_shares(writer, found->raw, AT_HALF, raw_peak);
  write_shares(writer, found->recent, AT_THE_RATE, recent_peak);
  write_shares(writer, found->recent, AT_TWICE, recent_peak);
  write_shares(writer, found->recent, AT_THE_RATE, raw_peak);
  write_shares(writer, found->whole, AT_THE_RATE, peak(found->whole) + SM_MOTION_LEAST_PEAK);
  write_shares(writer, found->motion, AT_THE_RATE, motion_peak);
  mark_rhythms(rhythms, writer->row);
  write_shares(writer, found->motion, AT_TWICE, motion_peak);
  write_shares(writer, found->motion, AT_HALF, motion_peak);
  for (uint32_t bin = 0; bin < SM_MOTION_BINS; bin++) {
    const float amplitude = sm_square_root(found->motion[SM_MOTION_FIRST_BIN + bin]) * (1 / FULL_SCALE);
    writer->row[bin] = amplitude / (amplitude + SM_MOTION_HALF_SCALE_G);
    rhythms[bin] &= writer->row[bin] > SM_MOTION_RHYTHM_SIZE;
  }
  write_row(writer);
  for (uint32_t bin = 0; bin < SM_MOTION_BINS; bin++) {
    writer->row[bin] = (float)bin * (1.0f / (SM_MOTION_BINS - 1));
  }
  write_row(writer);
}

void sm_motion_write(sm_motion_spectra *state, const sm_tensor *input) {
  if (!state->is_whole) {
    return;
  }
  state->is_whole = false;
  for (uint32_t channel = PULSE; channel <= CLEANED; channel++) {
    clear(channel_of(state, channel) - SM_MOTION_PAD, SM_MOTION_PAD);
  }
  float *pulse = channel_of(state, PULSE);
  level(pulse);
  cancel_motion(pulse, channel_of(state, X), channel_of(state, CLEANED));
  const powers found = find_powers(state, state->spare);
  row_writer writer = {input, 0, pulse};
  write_rows(&writer, &found, state->rhythms);
}

#endif
