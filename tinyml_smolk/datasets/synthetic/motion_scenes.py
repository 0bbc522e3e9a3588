"""Scenes for learning a heart rate in motion: real exercise, varied and remixed with synthetic pulses and movement.

Real recordings alone would teach that there is always a pulse, and that it follows the pace. So their artifacts also
go over synthetic pulses of any rate and strength, and over no pulse at all.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from tinyml_smolk.datasets.synthetic.no_pulse import no_pulse
from tinyml_smolk.datasets.synthetic.ppg import RATE_HZ as FINE_HZ
from tinyml_smolk.datasets.synthetic.ppg import beat_train, log_uniform
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.signal.conditioning import resample
from tinyml_smolk.signal.motion_spectra import BAND_HZ, RATE_HZ, SPAN, SPAN_SECONDS, WINDOW

STRIDE_SECONDS = 2
# The second at which each of a scene's windows ends.
ENDS = WINDOW // RATE_HZ + STRIDE_SECONDS * np.arange(24)
SECONDS = int(ENDS[-1])

_TIMES = np.arange(SECONDS * RATE_HZ) / RATE_HZ
_LENGTH = len(_TIMES)
_HIGHEST_HZ = 6.5  # in a synthetic pulse, so that none of it aliases
# The shares of scenes that are real, a synthetic pulse in motion, a synthetic pulse at rest, and no pulse.
_SHARES = (0.48, 0.23, 0.10, 0.19)
_OPENING_SHARE = 0.35
# Lights that blink or flicker at a heart's rate are left out, since a steady pulse has the same spectrum.
_UNWORN = ("white noise", "pink noise", "brown noise", "filtered noise", "drift", "ramp", "quantisation", "knocks")

Rng = np.random.Generator


@dataclass(frozen=True)
class Exercise:
    """A recording with its true heart rate. The signals are at `FINE_HZ`, so that they can be read at any speed."""

    pulses: np.ndarray  # (channels, time)
    artifacts: np.ndarray  # the same, with the pulse filtered out
    axes: np.ndarray  # (3, time), in g
    times: np.ndarray  # the middle of the span that each of `bpm` describes
    bpm: np.ndarray

    @classmethod
    def of(cls, pulses: np.ndarray, axes: np.ndarray, rate_hz: float, times: np.ndarray, bpm: np.ndarray) -> "Exercise":
        pulses, axes = resample(pulses, rate_hz, RATE_HZ), resample(axes, rate_hz, RATE_HZ)
        parts = (pulses, _without_pulse(pulses, times, bpm), axes)
        pulses, artifacts, axes = (resample(part, RATE_HZ, FINE_HZ).astype(np.float32) for part in parts)
        return cls(pulses, artifacts, axes, times, bpm)

    @property
    def seconds(self) -> float:
        return self.axes.shape[1] / FINE_HZ


class Scene(NamedTuple):
    windows: np.ndarray  # float32 (len(ENDS), 4, WINDOW), filtered
    bpm: np.ndarray  # for each window; 0 where there is no pulse
    opening: bool  # the sensor starts with the first window's span


class MotionScenes:
    """Draws scenes from sets of recordings. With no sets, all of a scene is synthetic."""

    def __init__(self, sets: Sequence[Sequence[Exercise]] = ()) -> None:
        self._sets = sets
        # A set is one kind of sensor, so a small one counts for more than its length.
        self._weights = np.sqrt([sum(exercise.seconds for exercise in each) for each in sets])

    def draw(self, rng: Rng) -> Scene:
        makers = (self._real if self._sets else self._moving, self._moving, self._resting, self._pulseless)
        pulse, axes, bpm = makers[rng.choice(len(makers), p=_SHARES)](rng)
        if rng.random() < 0.15:  # the sensor shifts on the skin
            steps = (rng.random(_LENGTH) < 2 / _LENGTH) * rng.normal(0, log_uniform(rng, 3, 100), _LENGTH)
            pulse = pulse + steps.cumsum()
        if rng.random() < 0.15:  # movement that the pulse does not feel
            axes = axes + _gestures(rng, rare=True)
        raw = np.vstack([pulse, axes * log_uniform(rng, 0.6, 1.6)])
        first = WINDOW - SPAN if rng.random() < _OPENING_SHARE else 0
        filtered = np.zeros(raw.shape, np.float32)
        filtered[:, first:] = _in_band(raw[:, first:])
        windows = np.lib.stride_tricks.sliding_window_view(filtered, WINDOW, 1)[:, :: STRIDE_SECONDS * RATE_HZ]
        return Scene(windows.swapaxes(0, 1), bpm.astype(np.float32), first > 0)

    def _real(self, rng: Rng) -> tuple[np.ndarray, ...]:
        speed = rng.uniform(0.8, 1.15) if rng.random() < 0.8 else rng.uniform(0.55, 0.8)
        exercise, times, speed = self._excerpt(rng, speed)
        pulse = _unit(_tilted(rng, _read(exercise.pulses[rng.integers(len(exercise.pulses))], times)))
        axes, extra = _read(exercise.axes, times), rng.random()
        if extra < 0.2:
            pulse = pulse + log_uniform(rng, 0.3, 2) * _artifact(rng, axes)
        elif extra < 0.3:
            gestures = _gestures(rng)
            pulse, axes = pulse + log_uniform(rng, 0.3, 3) * _artifact(rng, gestures), axes + gestures
        middles = times[0] + speed * (ENDS - SPAN_SECONDS / 2)
        return pulse, axes, speed * np.interp(middles, exercise.times, exercise.bpm)

    def _moving(self, rng: Rng) -> tuple[np.ndarray, ...]:
        pulse, bpm = _pulse(rng)
        artifact, axes = self._motion(rng, real_share=0.7)
        return pulse + log_uniform(rng, 0.3, 8) * (artifact + log_uniform(rng, 0.03, 0.5) * _noise(rng)), axes, bpm

    def _resting(self, rng: Rng) -> tuple[np.ndarray, ...]:
        pulse, bpm = _pulse(rng)
        axes = _still(rng) if rng.random() < 0.8 else self._motion(rng)[1]
        return pulse + log_uniform(rng, 0.01, 1) * _noise(rng), axes, bpm

    def _pulseless(self, rng: Rng) -> tuple[np.ndarray, ...]:
        if rng.random() < 0.7:
            artifact, axes = self._motion(rng, real_share=0.25)
            samples = artifact + (rng.random() < 0.9) * log_uniform(rng, 0.01, 3) * _noise(rng)
        else:
            samples = (rng.random() < 0.95) * _unit(no_pulse(rng, _LENGTH, RATE_HZ, str(rng.choice(_UNWORN))))
            axes = _still(rng) if rng.random() < 0.5 else self._motion(rng)[1]
        return samples, axes, np.zeros(len(ENDS))

    def _motion(self, rng: Rng, real_share: float = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return an artifact of unit size, and the acceleration that caused it."""
        if not self._sets or rng.random() < 0.2:
            axes = _gestures(rng)
            return _artifact(rng, axes), axes
        exercise, times, _ = self._excerpt(rng, log_uniform(rng, 0.65, 1.5))
        axes = _read(exercise.axes, times)
        artifact = _artifact(rng, axes)
        if rng.random() < real_share:
            real = _unit(_read(exercise.artifacts[rng.integers(len(exercise.artifacts))], times))
            artifact = _unit(real + (rng.random() < 0.5) * log_uniform(rng, 0.3, 3) * artifact)
        if rng.random() < 0.35 and _in_band(axes).std() > 0.1:  # on a handlebar, slight movement does as much harm
            axes = axes * log_uniform(rng, 0.08, 1)
        return artifact, axes

    def _excerpt(self, rng: Rng, speed: float) -> tuple[Exercise, np.ndarray, float]:
        """Choose a recording and the times at which to read it. A short one lowers the speed."""
        chosen = self._sets[rng.choice(len(self._sets), p=self._weights / self._weights.sum())]
        exercise = chosen[int(rng.integers(len(chosen)))]
        speed = min(speed, exercise.seconds / (SECONDS + 1))
        latest = exercise.seconds - speed * (SECONDS + 1)
        return exercise, np.clip(rng.uniform(-10, latest + 5), 0, latest) + speed * _TIMES, speed


def synthetic_motion(count: int, seed: int) -> Windows:
    """Gives unlabelled windows, each from a wholly synthetic scene. Window i is the same for every `count`."""
    scenes = (MotionScenes().draw(np.random.default_rng([seed, index])) for index in range(count))
    signals = [scene.windows[index % len(ENDS)] for index, scene in enumerate(scenes)]
    return Windows("synthetic", np.stack(signals), synthetic=True)


def _without_pulse(pulses: np.ndarray, times: np.ndarray, bpm: np.ndarray) -> np.ndarray:
    """Notch out the true rate and two harmonics, wherever the rate goes."""
    rest = scipy.signal.sosfiltfilt(scipy.signal.butter(2, 0.3, "highpass", fs=RATE_HZ, output="sos"), pulses)
    beats = np.interp(np.arange(rest.shape[-1]) / RATE_HZ, times, bpm).cumsum() / (60 * RATE_HZ)
    for harmonic in (1, 2, 3):
        carrier = np.exp(2j * np.pi * harmonic * beats)
        rest = rest - 2 * (carrier * scipy.ndimage.gaussian_filter1d(rest / carrier, 0.8 * RATE_HZ)).real
    return rest


def _pulse(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """Make a pulse of unit size whose rate wanders, and give its mean rate in each window's span."""
    bpm = rng.uniform(50, 170) if rng.random() < 0.7 else log_uniform(rng, 36, 215)
    pace = np.exp(log_uniform(rng, 0.005, 0.1) * _wander(rng, rng.uniform(12, 40))).clip(33 / bpm, 225 / bpm)
    times = 1 + pace.cumsum() / RATE_HZ
    breathing_hz = rng.uniform(0.15, 0.4 if bpm < 110 else 0.8)
    train, onsets = beat_train(rng, int((times[-1] + 1) * FINE_HZ), 60 / bpm, breathing_hz)
    train = scipy.signal.lfilter(*_butterworth(6, _HIGHEST_HZ, "lowpass", FINE_HZ), train)
    pulse = _unit(_tilted(rng, _read(train, times)))
    breathing = 2 * rng.random() ** 2 * min(1, 0.3 / breathing_hz) ** 2 * np.sin(2 * np.pi * breathing_hz * times)
    beats = np.interp(onsets[(onsets > times[0]) & (onsets < times[-1])], times, _TIMES)
    firsts, lasts = np.searchsorted(beats, ENDS - SPAN_SECONDS), np.searchsorted(beats, ENDS) - 1
    return pulse + breathing, 60 * (lasts - firsts) / (beats[lasts] - beats[firsts])


def _artifact(rng: Rng, axes: np.ndarray) -> np.ndarray:
    """Make what acceleration might do to a pulse sensor: filtered mixes of the axes, some bent, of changing size."""
    moving, total = _in_band(axes), np.zeros(_LENGTH)
    for _ in range(rng.integers(1, 4)):
        mix = _standard(rng.normal(size=3) @ moving)
        if rng.random() < 0.4:
            mix = mix + rng.normal(0, 0.7) * (np.abs(mix) if rng.random() < 0.5 else np.tanh(2 * mix + rng.normal()))
        mix = scipy.signal.lfilter(rng.normal(size=rng.integers(1, 7)), [1, -rng.uniform(0, 0.9)], mix)
        total += _standard(mix) * (1 + rng.uniform(0, 0.6) * _wander(rng, log_uniform(rng, 1.5, 20)))
    return _unit(total)


def _gestures(rng: Rng, rare: bool = False) -> np.ndarray:
    """Make arm movements that come and go, in g."""
    hz = log_uniform(rng, 0.4, 3) * np.exp(log_uniform(rng, 0.02, 0.4) * _wander(rng, log_uniform(rng, 1, 10)))
    phase = 2 * np.pi * hz.cumsum() / RATE_HZ
    axes = rng.uniform(0, 0.8) * scipy.signal.lfilter([0.5], [1, -0.8], rng.normal(size=(3, _LENGTH)))
    for harmonic in (1, 2, 3):
        sizes, shifts = rng.normal(size=(3, 1)) * rng.random() / harmonic, rng.uniform(0, 2 * np.pi, (3, 1))
        axes += sizes * np.sin(harmonic * phase + shifts)
    activity = _wander(rng, log_uniform(rng, 2, 20)) + (-0.7 if rare else rng.uniform(-0.3, 1.5))
    return log_uniform(rng, 0.05, 1) * activity.clip(0.002, 1.5) * axes + _still(rng)


def _still(rng: Rng) -> np.ndarray:
    return (rng.random() < 0.7) * log_uniform(rng, 0.0003, 0.015) * rng.normal(size=(3, _LENGTH))


def _noise(rng: Rng) -> np.ndarray:
    coloured = scipy.signal.lfilter([1], [1, -(rng.random() ** 0.4)], rng.normal(size=_LENGTH))
    return _unit(coloured * np.exp(rng.uniform(0, 0.8) * _wander(rng, log_uniform(rng, 1, 10))))


def _tilted(rng: Rng, samples: np.ndarray) -> np.ndarray:
    """Half the time, sharpen or smooth the signal as another sensor might."""
    samples, kind = samples - samples[0], rng.random()
    if kind < 0.25:
        return scipy.signal.lfilter([1, -rng.uniform(0, 0.9)], [1], samples)
    return scipy.signal.lfilter([1], [1, -rng.uniform(0, 0.8)], samples) if kind < 0.5 else samples


def _wander(rng: Rng, seconds: float) -> np.ndarray:
    """Join standard normal values, `seconds` apart, by straight lines."""
    knots = rng.normal(size=int(SECONDS / seconds) + 3)
    return np.interp(_TIMES / seconds + rng.random(), np.arange(len(knots)), knots)


def _read(fine: np.ndarray, times: np.ndarray) -> np.ndarray:
    places = times * FINE_HZ
    before = places.astype(int)
    return fine[..., before] + (places - before) * (fine[..., before + 1] - fine[..., before])


@functools.cache
def _butterworth(
    order: int, edges_hz: float | tuple[float, float], kind: str, rate_hz: float
) -> tuple[np.ndarray, ...]:
    return scipy.signal.butter(order, edges_hz, kind, fs=rate_hz)


def _in_band(samples: np.ndarray) -> np.ndarray:
    return scipy.signal.lfilter(*_butterworth(2, BAND_HZ, "bandpass", RATE_HZ), samples - samples[..., :1])


def _unit(samples: np.ndarray) -> np.ndarray:
    return samples / (_in_band(samples).std() or 1)


def _standard(samples: np.ndarray) -> np.ndarray:
    return samples / (samples.std() or 1)
