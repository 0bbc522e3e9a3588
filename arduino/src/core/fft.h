/* The power spectra of two real signals, from one complex transform. SM_WINDOW is 256. */
#ifndef SM_FFT_H
#define SM_FFT_H

/* Overwrites both signals, of SM_WINDOW samples each. Each power has SM_WINDOW / 2 bins, and must lie elsewhere. */
void sm_power_spectra(float *first, float *second, float *first_power, float *second_power);

#endif
