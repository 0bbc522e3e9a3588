"""What a jolt, an arriving finger or a change of gain costs a segmenter, and what it makes of no pulse at all."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import signal

from tinyml_smolk.datasets.synthetic.no_pulse import no_pulse
from tinyml_smolk.datasets.synthetic.ppg import RATE_HZ, pulse_train
from tinyml_smolk.datasets.synthetic.weak_pulse import narrowly_filtered, saturated, weakened
from tinyml_smolk.inference.segmenting import segment_recording
from tinyml_smolk.models.predictors import Predictor
from tinyml_smolk.recordings import Recording
from tinyml_smolk.signal import sliding
from tinyml_smolk.signal.conditioning import resample

SENSOR_HZ = 100
SECONDS = 80
_EVENT = 30 * SENSOR_HZ
_SEED = 7919  # training never draws from it
# As a MAX30102 gives them, in counts.
_LEVEL, _PULSE_DEVIATION = 100_000, 300

# A pulse of unit deviation to the disturbed signal, and the samples in which its pulse is really gone.
Event = Callable[[np.ndarray], tuple[np.ndarray, slice]]


def _arrival(pulse: np.ndarray) -> tuple[np.ndarray, slice]:
    unworn = 0.05 * np.random.default_rng(_SEED).normal(size=_EVENT)
    return np.r_[unworn, 3000 + pulse[_EVENT:]], slice(0, _EVENT)


def _jolt(pulse: np.ndarray) -> tuple[np.ndarray, slice]:
    jolted, during = pulse.copy(), slice(_EVENT, _EVENT + SENSOR_HZ)
    jolted[during] += 300 * signal.windows.hann(SENSOR_HZ)
    return jolted, during


def _gain(factor: float) -> Event:
    return lambda pulse: (np.r_[pulse[:_EVENT], factor * pulse[_EVENT:]], slice(0))


EVENTS: dict[str, Event] = {"arrival": _arrival, "jolt": _jolt, "gain up": _gain(10), "gain down": _gain(0.1)}

WEAK_KINDS = {"rounded": narrowly_filtered, "saturated": saturated, "weak": weakened}


def is_clean(model: Predictor, samples: np.ndarray, rate_hz: float = SENSOR_HZ) -> np.ndarray:
    return segment_recording(model, Recording("trial", samples[None], rate_hz, ("PPG",))).verdicts == sliding.CLEAN


def _counts(samples: np.ndarray) -> np.ndarray:
    return np.round(_LEVEL + _PULSE_DEVIATION * samples)


def excerpt(samples: np.ndarray, rate_hz: float) -> np.ndarray:
    """The first `SECONDS` at the sensor's rate, with zero mean and unit deviation."""
    pulse = resample(samples[: round((SECONDS + 1) * rate_hz)], rate_hz, SENSOR_HZ)[: SECONDS * SENSOR_HZ]
    return (pulse - pulse.mean()) / pulse.std()


def seconds_lost(model: Predictor, pulses: Sequence[np.ndarray], event: Event) -> list[float]:
    """For each excerpt, the pulse that is clean without the event and not with it."""
    losses = []
    for pulse in pulses:
        disturbed, gone = event(pulse)
        lost = is_clean(model, _counts(pulse)) & ~is_clean(model, _counts(disturbed))
        lost[gone] = False
        losses.append(float(lost.sum() / SENSOR_HZ))
    return losses


def flagged(model: Predictor, pulses: Sequence[np.ndarray]) -> list[float]:
    return [1 - float(is_clean(model, _counts(pulse)).mean()) for pulse in pulses]


def synthetic_pulses(bpm: float, count: int) -> list[np.ndarray]:
    length = round((SECONDS + 1) * RATE_HZ)
    return [excerpt(pulse_train(np.random.default_rng([_SEED, i]), length, bpm), RATE_HZ) for i in range(count)]


def weak_pulses(kind: str, count: int) -> list[np.ndarray]:
    """Gives resting pulses that one of `WEAK_KINDS` has been done to."""
    pulses = []
    for index in range(count):
        rng = np.random.default_rng([_SEED, index])
        pulse = pulse_train(rng, round((SECONDS + 1) * RATE_HZ), rng.uniform(55, 115))
        pulses.append(excerpt(WEAK_KINDS[kind](rng, pulse), RATE_HZ))
    return pulses


def called_clean(model: Predictor, kind: str, count: int) -> list[float]:
    """For each of `count` minutes of one kind of signal without a pulse, the share that reads clean."""
    signals = (no_pulse(np.random.default_rng([_SEED, i]), 60 * SENSOR_HZ, SENSOR_HZ, kind) for i in range(count))
    return [float(is_clean(model, _counts(samples)).mean()) for samples in signals]
