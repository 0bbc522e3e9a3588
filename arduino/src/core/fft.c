#include "fft.h"

#include <stdbool.h>

#include "../model/signal_constants.h"
#include "float_math.h"

#if SM_TRACKS_RATE

/* Does the butterflies of a radix-4 stage that share their twiddles, which are `turn` and its multiples. */
SM_INLINE void butterflies(float *real, float *imaginary, uint32_t quarter, uint32_t turn, bool turns) {
  const sm_complex w1 = sm_twiddles[turn];
  const sm_complex w2 = sm_twiddles[2 * turn];
  const sm_complex w3 = sm_twiddles[3 * turn];
  for (uint32_t done = 0; done < SM_WINDOW; done += 4 * quarter) {
    float *re = real + done;
    float *im = imaginary + done;
    const sm_complex a = {re[0], im[0]};
    const sm_complex b = {re[quarter], im[quarter]};
    const sm_complex c = {re[2 * quarter], im[2 * quarter]};
    const sm_complex d = {re[3 * quarter], im[3 * quarter]};
    const sm_complex even_sum = {a.real + c.real, a.imaginary + c.imaginary};
    const sm_complex even_gap = {a.real - c.real, a.imaginary - c.imaginary};
    const sm_complex odd_sum = {b.real + d.real, b.imaginary + d.imaginary};
    const sm_complex odd_gap = {b.real - d.real, b.imaginary - d.imaginary};
    const sm_complex y1 = {even_gap.real + odd_gap.imaginary, even_gap.imaginary - odd_gap.real};
    const sm_complex y2 = {even_sum.real - odd_sum.real, even_sum.imaginary - odd_sum.imaginary};
    const sm_complex y3 = {even_gap.real - odd_gap.imaginary, even_gap.imaginary + odd_gap.real};
    re[0] = even_sum.real + odd_sum.real;
    im[0] = even_sum.imaginary + odd_sum.imaginary;
    re[quarter] = turns ? y1.real * w1.real - y1.imaginary * w1.imaginary : y1.real;
    im[quarter] = turns ? y1.real * w1.imaginary + y1.imaginary * w1.real : y1.imaginary;
    re[2 * quarter] = turns ? y2.real * w2.real - y2.imaginary * w2.imaginary : y2.real;
    im[2 * quarter] = turns ? y2.real * w2.imaginary + y2.imaginary * w2.real : y2.imaginary;
    re[3 * quarter] = turns ? y3.real * w3.real - y3.imaginary * w3.imaginary : y3.real;
    im[3 * quarter] = turns ? y3.real * w3.imaginary + y3.imaginary * w3.real : y3.imaginary;
  }
}

/* Each stage is compiled for its own `quarter`, which makes every address a constant offset. */
SM_INLINE void stage(float *real, float *imaginary, uint32_t quarter) {
  for (uint32_t index = 0; index < quarter; index++) {
    butterflies(real + index, imaginary + index, quarter, index * (SM_WINDOW / 4 / quarter), quarter > 1);
  }
}

/* The transform leaves a bin at the place that has its four base-4 digits in reverse. */
#define PLACES_4(first) (first), (first) + 64, (first) + 128, (first) + 192
#define PLACES_16(first) PLACES_4(first), PLACES_4((first) + 16), PLACES_4((first) + 32), PLACES_4((first) + 48)
#define PLACES_64(first) PLACES_16(first), PLACES_16((first) + 4), PLACES_16((first) + 8), PLACES_16((first) + 12)
static const uint8_t places[SM_WINDOW + 1] = {PLACES_64(0), PLACES_64(1), PLACES_64(2), PLACES_64(3), 0};

void sm_power_spectra(float *first, float *second, float *first_power, float *second_power) {
  stage(first, second, 64);
  stage(first, second, 16);
  stage(first, second, 4);
  stage(first, second, 1);
  /* A real signal's bins mirror each other, which tells the two signals apart. */
  for (uint32_t bin = 0; bin < SM_WINDOW / 2; bin++) {
    const uint32_t own = places[bin];
    const uint32_t mirror = places[SM_WINDOW - bin];
    const sm_complex sum = {first[own] + first[mirror], second[own] + second[mirror]};
    const sm_complex gap = {first[own] - first[mirror], second[own] - second[mirror]};
    first_power[bin] = 0.25f * (sum.real * sum.real + gap.imaginary * gap.imaginary);
    second_power[bin] = 0.25f * (gap.real * gap.real + sum.imaginary * sum.imaginary);
  }
}

#endif
