"""Synthetic signals from an ECG front end that hold no readable heartbeat, raw and in millivolts."""

from collections.abc import Callable

import numpy as np
import scipy

Maker = Callable[[np.random.Generator, np.ndarray, float], np.ndarray]  # from a real ECG to replace, and its rate


def _hum(rng: np.random.Generator, ecg: np.ndarray, rate_hz: float) -> np.ndarray:
    time = np.arange(len(ecg)) / rate_hz
    phase = 2 * np.pi * (rng.choice([50, 60]) + rng.normal(0, 0.05)) * time + rng.uniform(0, 7)
    swell = 1 + rng.uniform(0, 0.3) * np.sin(2 * np.pi * rng.uniform(0.1, 1) * time)
    hum = swell * sum(
        size * np.sin(k * phase) for k, size in ((1, 1), (2, rng.uniform(0, 0.2)), (3, rng.uniform(0, 0.3)))
    )
    return 10 ** rng.uniform(-1, 0.5) * (hum + 10 ** rng.uniform(-5, -1) * rng.normal(size=len(ecg)))


def _clipped_hum(rng: np.random.Generator, ecg: np.ndarray, rate_hz: float) -> np.ndarray:
    """Hum beyond the converter's range, at one end or both. A clock that is a little off puts its aliases anywhere."""
    hum = _hum(rng, ecg, rate_hz * (1 + rng.normal(0, 0.005)))
    swing = 10 ** rng.uniform(0, 1) * hum / np.abs(hum).max() + rng.uniform(-0.5, 0.5)
    return swing.clip(-1, 1) + 0.002 * rng.normal(size=len(ecg))


def _noise(rng: np.random.Generator, ecg: np.ndarray, rate_hz: float) -> np.ndarray:
    """White to brown, and half the time swelling and fading as muscles do."""
    spectrum = np.fft.rfft(rng.normal(size=len(ecg)))
    noise = np.fft.irfft(spectrum / np.arange(1, len(spectrum) + 1) ** rng.uniform(0, 1), len(ecg))
    swell = scipy.signal.resample(rng.normal(size=max(2, round(len(ecg) / rate_hz))), len(ecg))
    return 0.2 * noise / noise.std() * np.exp(rng.choice([0, 0.5]) * swell)


def _flat(rng: np.random.Generator, ecg: np.ndarray, rate_hz: float) -> np.ndarray:
    """A level that at most drifts, and flickers by a count of the converter."""
    drift = rng.uniform(-3, 3) * np.linspace(0, 1, len(ecg))
    return 0.003 * np.rint(rng.uniform(0, 1000) + drift + rng.uniform(0.1, 1) * rng.normal(size=len(ecg)))


def _lead_off(rng: np.random.Generator, ecg: np.ndarray, rate_hz: float) -> np.ndarray:
    """The ECG for the first tenth to six tenths; then a jump, and hum, noise, a level or swings from rail to rail."""
    start, time = round(rng.uniform(0.1, 0.6) * len(ecg)), np.arange(len(ecg)) / rate_hz
    swings = 3 * np.tanh(5 * scipy.signal.resample(rng.normal(size=max(2, round(2 * time[-1]))), len(ecg)))
    after = [_hum, _noise, _flat, lambda *_: swings + 0.003 * rng.normal(size=len(ecg))][rng.integers(4)](
        rng, ecg, rate_hz
    )
    jump = rng.uniform(-5, 5) * np.exp(-(time - time[start]).clip(0) / rng.uniform(0.2, 20))
    return np.where(np.arange(len(ecg)) < start, ecg, after + jump)


KINDS: dict[str, Maker] = {
    "hum": _hum,
    "clipped hum": _clipped_hum,
    "noise": _noise,
    "flat line": _flat,
    "lead coming off": _lead_off,
}
