"""Rounded and weak pulses, as cheap sensors give them: behind a narrow filter, at the ear, or under a loose finger.

Each function takes and returns a raw signal at the generators' rate, of about 1 RMS in the pulse band.
"""

import numpy as np
import scipy

from tinyml_smolk.datasets.synthetic.ppg import RATE_HZ, band_noise, in_band, log_uniform, pole, sine, unit_in_band

# Beyond this, a rounded wave is more often a runner's steps than a pulse.
RESTING_BPM = (45, 130)


def rounded_pulse(rng: np.random.Generator, length: int, bpm: float) -> np.ndarray:
    """Return a fundamental with two weak harmonics at any phase. Unlike a tone, it varies from beat to beat."""
    breath = sine(rng, rng.uniform(0.15, 0.4), np.arange(length) / RATE_HZ)
    pace = 1 + rng.uniform(0.01, 0.06) * breath + rng.uniform(0.005, 0.03) * _wander(rng, length, 0.4)
    beats = np.cumsum(pace) * bpm / 60 / RATE_HZ
    second = log_uniform(rng, 0.2, 0.6)
    wave = sine(rng, 1, beats) + second * (sine(rng, 2, beats) + rng.uniform(0, 0.45) * sine(rng, 3, beats))
    strength = 1 + rng.uniform(-0.15, 0.15) * breath + rng.uniform(0.01, 0.06) * _wander(rng, length, 0.4)
    return unit_in_band(strength * wave)


def narrowly_filtered(rng: np.random.Generator, samples: np.ndarray) -> np.ndarray:
    """Pass a pulse through a low-pass just above its own rate, and often through an analog sensor's AC coupling."""
    hz, power = scipy.signal.welch(in_band(samples), RATE_HZ, nperseg=round(8 * RATE_HZ))
    corner_hz = log_uniform(rng, 1.35, 3.5) * np.clip(hz[power.argmax()], *np.divide(RESTING_BPM, 60))
    samples = scipy.signal.lfilter(*scipy.signal.butter(2, corner_hz, fs=RATE_HZ), samples - samples[0])
    for _ in range(rng.choice(3, p=[0.5, 0.3, 0.2])):
        samples = scipy.signal.lfilter([1, -1], [1, -pole(log_uniform(rng, 0.2, 1.5))], samples)
    return unit_in_band(samples)


def saturated(rng: np.random.Generator, samples: np.ndarray) -> np.ndarray:
    """Flatten a pulse's peaks, its troughs or both, as an amplifier with too much gain does."""
    centred = scipy.signal.lfilter([1, -1], [1, -pole(rng.uniform(0.1, 0.6))], samples - samples[0])
    bent = np.tanh(log_uniform(rng, 0.6, 2) * (centred / centred.std() + rng.uniform(-0.6, 0.6)))
    return unit_in_band(bent)


def weakened(rng: np.random.Generator, samples: np.ndarray) -> np.ndarray:
    """Add what surrounds a weak pulse and leaves it readable: swelling, drift, noise, spikes and coarse counts."""
    length = len(samples)
    if rng.random() < 0.5:
        samples = (samples - samples.mean()) * np.exp(rng.uniform(0.05, 0.3) * _wander(rng, length, 1.2))
    if rng.random() < 0.5:
        samples = samples + log_uniform(rng, 0.3, 1.5) * _wander(rng, length, 0.6)
    if rng.random() < 0.4:
        samples = samples + log_uniform(rng, 2, 25) * _wander(rng, length, 3)
    if rng.random() < 0.5:
        samples = samples + log_uniform(rng, 0.08, 0.9) * rng.normal(size=length)
    if rng.random() < 0.4:
        samples = samples + log_uniform(rng, 0.08, 0.25) * band_noise(rng, length, 0.2, log_uniform(rng, 0.5, 8))
    if rng.random() < 0.1:
        spikes = rng.random(length) < log_uniform(rng, 0.1, 2) / RATE_HZ
        samples = samples + log_uniform(rng, 0.5, 3) * spikes * rng.normal(size=length)
    if rng.random() < 0.15:
        step = log_uniform(rng, 0.2, 1)
        samples = step * np.round(samples / step)
    return samples


def _wander(rng: np.random.Generator, length: int, seconds: float) -> np.ndarray:
    """Return noise of unit deviation that is smooth over about `seconds`."""
    spectrum = scipy.ndimage.fourier_gaussian(np.fft.rfft(rng.normal(size=2 * length)), seconds * RATE_HZ, 2 * length)
    noise = np.fft.irfft(spectrum)
    return (noise[:length] - noise.mean()) / noise.std()
