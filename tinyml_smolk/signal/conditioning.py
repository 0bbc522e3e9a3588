"""Resamples and filters a recording for a model. The firmware does the same steps from the same coefficients."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy

from tinyml_smolk.errors import InputError
from tinyml_smolk.signal import running_level
from tinyml_smolk.spec import SignalSpec

__all__ = ["condition"]

# Half the resampling filter, in samples of the slower of the two rates.
RESAMPLING_HALF_WIDTH = 10
# Running normalisation needs a signal about zero. Where there is no band-pass, a high-pass at this edge centres it.
CENTRING_HZ = 0.1


class Stages(NamedTuple):
    """A signal at the model's rate, after each step of `condition`."""

    calm: np.ndarray  # resampled, and less its jolts if the model limits them
    filtered: np.ndarray  # still in the sensor's units
    signal: np.ndarray  # float32, after any running normalisation


def resampling_ratio(from_hz: float, to_hz: float) -> tuple[int, int]:
    """(up, down), close enough that a day's recording drifts by under a tenth of a second."""
    exact = Fraction(float(to_hz)) / Fraction(float(from_hz))
    ratios = (exact.limit_denominator(10**digits) for digits in range(1, 8))
    ratio = next(ratio for ratio in ratios if abs(ratio / exact - 1) < 1e-6)
    return ratio.numerator, ratio.denominator


def resampling_taps(up: int, down: int) -> np.ndarray:
    """A centred low-pass at the raised rate. Each phase sums to one, so a large offset leaves no ripple."""
    slowest = max(up, down)
    # This is `scipy.signal.firwin`'s design, whose import would take longer than a small export does.
    offsets = np.arange(-RESAMPLING_HALF_WIDTH * slowest, RESAMPLING_HALF_WIDTH * slowest + 1)
    taps = np.sinc(offsets / slowest) * np.kaiser(len(offsets), 5.0)
    phases = np.arange(len(taps)) % up
    return taps / np.bincount(phases, weights=taps)[phases]


def resample(samples: np.ndarray, from_hz: float, to_hz: float) -> np.ndarray:
    """Change the rate along the last axis without delay; the ends are held."""
    up, down = resampling_ratio(from_hz, to_hz)
    if up == down:
        return np.asarray(samples, np.float64)
    taps = resampling_taps(up, down) / up
    return scipy.signal.resample_poly(np.asarray(samples, np.float64), up, down, axis=-1, window=taps, padtype="edge")


def bandpass_sections(spec: SignalSpec) -> np.ndarray:
    """Second-order sections, `(sections, 6)`; none if the model has no filter."""
    if spec.band_hz is not None:
        return scipy.signal.butter(spec.filter_order, spec.band_hz, "bandpass", fs=spec.rate_hz, output="sos")
    if spec.normalisation == "running":
        return scipy.signal.butter(1, min(CENTRING_HZ, spec.rate_hz / 20), "highpass", fs=spec.rate_hz, output="sos")
    return np.zeros((0, 6))


def bandpass(samples: np.ndarray, spec: SignalSpec) -> np.ndarray:
    """Filter causally along the last axis, as if the first value had always been there."""
    sections = bandpass_sections(spec)
    return scipy.signal.sosfilt(sections, samples - samples[..., :1], axis=-1) if len(sections) else samples


def limits_jolts(spec: SignalSpec) -> bool:
    return spec.normalisation == "running" or (spec.settling and spec.band_hz is not None)


def condition(samples: np.ndarray, rate_hz: float, spec: SignalSpec) -> np.ndarray:
    """Resample and filter a gap-free signal (time last), ready to be cut into windows.

    Running normalisation happens here too, since it draws on the signal before a window.
    """
    return stages(samples, rate_hz, spec).signal


def stages(samples: np.ndarray, rate_hz: float, spec: SignalSpec) -> Stages:
    if spec.tensor_shape:
        raise InputError("The model takes a plain tensor, so it cannot read a recording.", "Export it with --rate.")
    if limits_jolts(spec):
        # A constant then stays exactly zero, and no rounding error is scaled up into a signal.
        samples = np.asarray(samples, np.float64)
        samples = samples - samples[..., :1]
    samples = resample(samples, rate_hz, spec.rate_hz)
    channels = list(np.ndindex(samples.shape[:-1]))
    if limits_jolts(spec):
        calm, jolts = np.empty((2, *samples.shape))
        for channel in channels:
            calm[channel], jolts[channel] = running_level.without_jolts(samples[channel], spec.rate_hz)
        filtered = bandpass(calm, spec) + jolts
    else:
        calm, filtered = samples, bandpass(samples, spec)
    conditioned = filtered.astype(np.float32)
    if spec.normalisation == "running":
        for channel in channels:
            conditioned[channel] = running_level.normalised(filtered[channel], spec.rate_hz)
    return Stages(calm, filtered, conditioned)
