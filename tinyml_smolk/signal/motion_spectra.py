"""The spectra from which a network finds a heart rate in motion. The C version is motion_spectra.c.

A window holds 16 s of a pulse and three axes of acceleration in g. The spectra depend neither on the pulse's gain and
polarity, nor on how the accelerometer is turned.
"""

import numpy as np
import scipy

from tinyml_smolk.spec import MOTION_SIGNAL

RATE_HZ, WINDOW, BAND_HZ = int(MOTION_SIGNAL["rate_hz"]), MOTION_SIGNAL["window"], MOTION_SIGNAL["band_hz"]
SPAN_SECONDS = 8  # the newest part of a window, which a rate describes
SPAN = SPAN_SECONDS * RATE_HZ
FIRST_BIN, BINS = 8, 56
BIN_BPM = 60 * RATE_HZ / WINDOW
# "Cleaned" is the pulse less what the acceleration predicts of it.
ROWS = (
    "pulse",
    "pulse at twice the rate",
    "pulse at half the rate",
    "cleaned",
    "cleaned at twice the rate",
    "cleaned, on the pulse's scale",
    "cleaned, over the whole window",
    "motion",
    "motion at twice the rate",
    "motion at half the rate",
    "motion in g",
    "rate",
)

# A second is turned down to at most this many times the power of the span's median second.
PULSE_BURST, MOTION_BURST = 2.0, 3.0
CALM_G = 0.02  # movement of this RMS is never a burst
STILL_G = 0.005  # an accelerometer's noise, which is neither cancelled nor scaled up
HALF_SCALE_G = 0.05  # the amplitude at which the row "motion in g" reads a half
LAGS, LAG_STEP = 3, 2  # the pulse is predicted from each axis now, 2 samples ago and 4 samples ago
RIDGE = 0.003  # of the axes' mean power
# Powers below these are rounding error: the first in the sensor's units, the second in a levelled pulse's spectrum.
LEAST_POWER, LEAST_PEAK = 1e-30, 1e-2
# A bin is one of the motion's own rhythms where the row "motion" is above RHYTHM_SHARE and above RHYTHM_PROMINENCE
# times its mean, and "motion in g" is above RHYTHM_SIZE.
RHYTHM_SHARE, RHYTHM_PROMINENCE, RHYTHM_SIZE = 0.3, 1.3, 0.1

_BINS = np.arange(FIRST_BIN, FIRST_BIN + BINS)
_FULL_SCALE = SPAN / 2  # the peak that a sine of amplitude 1 makes


def windows_each_second(signal: np.ndarray, skipped: int) -> np.ndarray:
    """Views a run `(4, time)` as windows a second apart, with zeros before it. The first span starts at `skipped`."""
    padded = np.pad(signal, ((0, 0), (WINDOW - SPAN, 0)))[:, skipped:]
    if padded.shape[1] < WINDOW:
        return np.zeros((0, len(signal), WINDOW), signal.dtype)
    return np.lib.stride_tricks.sliding_window_view(padded, WINDOW, 1)[:, ::RATE_HZ].swapaxes(0, 1)


def motion_spectra(windows: np.ndarray) -> np.ndarray:
    """Turn filtered windows `(count, 4, WINDOW)` into float32 rows `(count, len(ROWS), BINS)`, from 0 to 1."""
    pulse, axes = _levelled(np.asarray(windows, np.float32))
    cleaned = _cancel_motion(pulse, axes)
    # Drift and breathing grow towards low rates, so the pulse's power is weighted by the rate.
    tilt = np.arange(WINDOW // 2, dtype=np.float32)
    raw, recent, whole = (tilt * _power(part) for part in (pulse[:, -SPAN:], cleaned[:, -SPAN:], cleaned))
    motion = _power(axes[..., -SPAN:]).sum(1)
    raw_peak, recent_peak, whole_peak = (_peak(power) + LEAST_PEAK for power in (raw, recent, whole))
    motion_peak = _peak(motion) + (_FULL_SCALE * STILL_G) ** 2
    shares = [
        raw[:, _BINS] / raw_peak,
        _at_twice(raw) / raw_peak,
        _at_half(raw) / raw_peak,
        recent[:, _BINS] / recent_peak,
        _at_twice(recent) / recent_peak,
        recent[:, _BINS] / raw_peak,
        whole[:, _BINS] / whole_peak,
        motion[:, _BINS] / motion_peak,
        _at_twice(motion) / motion_peak,
        _at_half(motion) / motion_peak,
    ]
    amplitude = np.sqrt(motion[:, _BINS]) / _FULL_SCALE
    rate = np.broadcast_to(np.linspace(0, 1, BINS, dtype=np.float32), amplitude.shape)
    return np.stack([*np.sqrt(np.minimum(shares, 1)), amplitude / (amplitude + HALF_SCALE_G), rate], 1)


def motion_rhythms(spectra: np.ndarray) -> np.ndarray:
    """Mark the bins `(count, BINS)` at which the wearer moves: the cadence and its harmonics."""
    share, size = spectra[:, ROWS.index("motion")], spectra[:, ROWS.index("motion in g")]
    return (share > np.maximum(RHYTHM_SHARE, RHYTHM_PROMINENCE * share.mean(1, keepdims=True))) & (size > RHYTHM_SIZE)


def _levelled(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn bursts down in all channels alike, so that one knock does not rule a window. The pulse gets unit size."""
    powers = np.square(windows).reshape(len(windows), 4, -1, RATE_HZ).mean(-1)
    pulse, motion = powers[:, 0], powers[:, 1:].sum(1)
    pulse_limit = PULSE_BURST * _usual(pulse) + LEAST_POWER
    motion_limit = MOTION_BURST * _usual(motion) + CALM_G**2
    shares = np.minimum(pulse_limit / np.maximum(pulse, pulse_limit), motion_limit / np.maximum(motion, motion_limit))
    padded = np.pad(np.sqrt(shares), ((0, 0), (1, 1)), "edge")
    edges = np.minimum(padded[:, :-1], padded[:, 1:])[..., None]
    ramp = np.arange(RATE_HZ, dtype=np.float32) / RATE_HZ
    gains = (edges[:, :-1] + ramp * np.diff(edges, axis=1)).reshape(len(windows), WINDOW)
    return windows[:, 0] * gains / np.sqrt(pulse_limit), windows[:, 1:] * gains[:, None]


def _usual(powers: np.ndarray) -> np.ndarray:
    return np.sort(powers[:, -SPAN_SECONDS:])[:, SPAN_SECONDS // 2, None]


def _cancel_motion(pulse: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Subtract the ridge regression of the pulse on the delayed axes. All signals are zero outside the window."""
    longest = (LAGS - 1) * LAG_STEP
    delayed = np.zeros((len(axes), LAGS, 3, WINDOW + longest), np.float32)
    for lag in range(LAGS):
        delayed[:, lag, :, lag * LAG_STEP : lag * LAG_STEP + WINDOW] = axes
    delayed = delayed.reshape(len(axes), 3 * LAGS, -1)
    products, inside = delayed @ delayed.swapaxes(1, 2), delayed[..., :WINDOW]
    ridge = RIDGE * products.diagonal(axis1=1, axis2=2).mean(1) + WINDOW * STILL_G**2
    products += ridge[:, None, None] * np.eye(3 * LAGS, dtype=np.float32)
    weights = np.linalg.solve(products, inside @ pulse[..., None])
    return pulse - (weights.swapaxes(1, 2) @ inside)[:, 0]


def _power(samples: np.ndarray) -> np.ndarray:
    spectrum = scipy.fft.rfft(samples, WINDOW)[..., : WINDOW // 2]
    return np.square(spectrum.real) + np.square(spectrum.imag)


def _peak(power: np.ndarray) -> np.ndarray:
    return power[:, _BINS].max(1, keepdims=True)


def _at_twice(power: np.ndarray) -> np.ndarray:
    return 0.5 * power[:, 2 * _BINS] + 0.25 * (power[:, 2 * _BINS - 1] + power[:, 2 * _BINS + 1])


def _at_half(power: np.ndarray) -> np.ndarray:
    return 0.5 * (power[:, _BINS // 2] + power[:, (_BINS + 1) // 2])
