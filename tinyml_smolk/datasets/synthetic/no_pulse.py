"""Synthetic signals that hold no pulse: what a sensor gives when nobody wears it."""

from collections.abc import Callable

import numpy as np
import scipy

from tinyml_smolk.datasets.synthetic.ppg import log_uniform, sine

Maker = Callable[[np.random.Generator, np.ndarray], np.ndarray]


def no_pulse(rng: np.random.Generator, length: int, rate_hz: float, kind: str | None = None) -> np.ndarray:
    """One of `KINDS` as a sensor at `rate_hz` samples it, aliases included, at a deviation of about 1."""
    seconds = np.arange(length) / rate_hz
    samples = _unit(KINDS[kind or str(rng.choice(list(KINDS)))](rng, seconds))
    if rng.random() < 0.7:
        samples += log_uniform(rng, 0.001, 0.5) * rng.normal(size=length)
    if rng.random() < 0.3:
        samples += log_uniform(rng, 0.1, 10) * _unit(_drift(rng, seconds))
    return samples


def _unit(samples: np.ndarray) -> np.ndarray:
    return (samples - samples.mean()) / (samples.std() or 1)


def _shaped_noise(
    rng: np.random.Generator, seconds: np.ndarray, gain: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    hz = np.fft.rfftfreq(len(seconds), seconds[1])
    return np.fft.irfft(gain(np.maximum(hz, hz[1])) * np.fft.rfft(rng.normal(size=len(seconds))), len(seconds))


def _coloured(slope: float) -> Maker:
    return lambda rng, seconds: _shaped_noise(rng, seconds, lambda hz: hz ** (-slope / 2))


def _filtered_noise(rng: np.random.Generator, seconds: np.ndarray) -> np.ndarray:
    low, high = log_uniform(rng, 0.1, 1.5), log_uniform(rng, 1.5, 12)
    return _shaped_noise(rng, seconds, lambda hz: 1 / np.sqrt((1 + (low / hz) ** 4) * (1 + (hz / high) ** 6)))


def _drift(rng: np.random.Generator, seconds: np.ndarray) -> np.ndarray:
    return np.sum(
        [rng.random() * sine(rng, log_uniform(rng, 0.01, 0.4), seconds) for _ in range(rng.integers(1, 4))], 0
    )


def _ramp(rng: np.random.Generator, seconds: np.ndarray) -> np.ndarray:
    shape = seconds ** rng.choice([1, 1, 2]) if rng.random() < 0.7 else np.exp(-seconds / log_uniform(rng, 2, 60))
    return rng.choice([-1, 1]) * shape


def _quantised(rng: np.random.Generator, seconds: np.ndarray) -> np.ndarray:
    """A converter's last few bits: a staircase, or a count that toggles."""
    slow = _unit(_ramp(rng, seconds) if rng.random() < 0.5 else _drift(rng, seconds)) * log_uniform(rng, 0.2, 100)
    return np.round(slow + log_uniform(rng, 0.02, 1) * rng.normal(size=len(seconds)) + rng.random())


def _hum(rng: np.random.Generator, seconds: np.ndarray) -> np.ndarray:
    """Mains, or a lamp at twice its frequency. A sensor's clock is a little off, so an alias can land anywhere."""
    return _with_overtones(rng, rng.choice([50, 60, 100, 120]) * (1 + rng.normal(0, 0.015)), seconds)


def _with_overtones(rng: np.random.Generator, hz: float, seconds: np.ndarray) -> np.ndarray:
    overtones = rng.uniform(0, 0.15, 2) * (rng.random() < 0.5)
    return sine(rng, hz, seconds) + sum(size * sine(rng, n * hz, seconds) for n, size in enumerate(overtones, 2))


def _tone(rng: np.random.Generator, seconds: np.ndarray) -> np.ndarray:
    """Light that flickers, or hum that aliases, at about the rate of a heart."""
    swell = 1 + rng.uniform(0, 0.3) * (rng.random() < 0.3) * sine(rng, log_uniform(rng, 0.02, 0.2), seconds)
    return swell * _with_overtones(rng, log_uniform(rng, 0.4, 4 if rng.random() < 0.7 else 14), seconds)


def _blinking(rng: np.random.Generator, seconds: np.ndarray) -> np.ndarray:
    phase = 2 * np.pi * (log_uniform(rng, 0.3, 12) * seconds + rng.random())
    shape = rng.choice(["square", "narrow", "triangle", "rectified"], p=[0.4, 0.25, 0.15, 0.2])
    if shape in ("square", "narrow"):
        return scipy.signal.square(phase, 0.5 if shape == "square" else rng.uniform(0.1, 0.9))
    return scipy.signal.sawtooth(phase, 0.5) if shape == "triangle" else np.abs(np.sin(phase / 2))


def _knocks(rng: np.random.Generator, seconds: np.ndarray) -> np.ndarray:
    """Glitches, or shadows that pass over the sensor."""
    events = rng.normal(size=len(seconds)) * (rng.random(len(seconds)) < log_uniform(rng, 0.2, 4) * seconds[1])
    return events.cumsum() if rng.random() < 0.5 else events


KINDS: dict[str, Maker] = {
    "white noise": _coloured(0),
    "pink noise": _coloured(1),
    "brown noise": _coloured(2),
    "filtered noise": _filtered_noise,
    "drift": _drift,
    "ramp": _ramp,
    "quantisation": _quantised,
    "mains hum": _hum,
    "flicker": _tone,
    "blinking light": _blinking,
    "knocks": _knocks,
}
