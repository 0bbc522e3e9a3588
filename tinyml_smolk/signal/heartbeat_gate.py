"""Whether a window of ECG holds a credible heartbeat throughout. The board runs core/heartbeat_gate.c.

QRS complexes are short, sharp and alike, and every quarter of a window has some. Hum and noise are not short, a pulse
wave and a swinging baseline are not sharp, and a lead that comes off makes the quarters unlike.

Hum that is clipped or aliased can leave just such bursts in the band, and a dropout that is bridged can hide a beat.
So the raw samples are tested too.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy

from tinyml_smolk.signal.sliding import runs
from tinyml_smolk.spec import SignalSpec

QUARTERS = 4
# The limits were chosen on CinC 2017's training split and on synthetic signals.
LEAST_BURSTINESS = 1.35  # the envelope's mean square over its squared mean; steady noise gives about 1.15
LEAST_SHARPNESS = 0.4  # the slope's energy over the signal's, at _RATE_HZ; a sine of 6.5 Hz gives this
DEEPEST_DIP = 3.0  # of the four quarters' peaks, the second highest over the lowest
HIGHEST_SPIKE = 6.0  # of the same peaks, the highest over the second lowest
LEAST_CREST = 2.85  # the raw range over the raw deviation; a sine gives 2.83, and a clipped one less
LEAST_PROMINENCE = 0.17  # the quarters' second lowest peak over the raw slope's RMS; less is the remains of hum
LONGEST_DROPOUT_SECONDS = 0.1  # about a QRS complex
_RATE_HZ, _ENVELOPE_HZ, _ABOVE_T_WAVE_HZ = 64, 16, 5.0


class Plan(NamedTuple):
    averaged: int  # samples of the window that make one of the gate's
    block: int  # the gate's samples for one value of the envelope
    blocks: int  # values of the envelope in a quarter
    high_pass: np.ndarray  # one second-order section
    least_sharpness: float
    least_prominence: float


def plan(spec: SignalSpec) -> Plan:
    averaged = max(1, round(spec.rate_hz / _RATE_HZ))
    rate_hz = spec.rate_hz / averaged
    block = round(rate_hz / _ENVELOPE_HZ)
    already_high = spec.band_hz is not None and spec.band_hz[0] >= _ABOVE_T_WAVE_HZ - 1
    high_pass = (
        np.array([[1.0, 0, 0, 1, 0, 0]])
        if already_high
        else scipy.signal.butter(2, _ABOVE_T_WAVE_HZ, "high", fs=rate_hz, output="sos")
    )
    blocks = spec.window // (averaged * block * QUARTERS)
    # After running normalisation the window is no longer in the raw samples' units.
    prominence = 0 if spec.normalisation == "running" else LEAST_PROMINENCE * _RATE_HZ / rate_hz
    return Plan(averaged, block, blocks, high_pass, LEAST_SHARPNESS * (_RATE_HZ / rate_hz) ** 2, prominence)


def dropout_samples(rate_hz: float) -> int:
    """Return how many missing raw samples in a row make a window unreadable."""
    return max(2, round(LONGEST_DROPOUT_SECONDS * rate_hz))


def readable(windows: np.ndarray, raw: Iterable[np.ndarray], rate_hz: float, spec: SignalSpec) -> np.ndarray:
    """Return for each conditioned window whether it has no long dropout, and at least half of its leads pass.

    `windows` is `(count, channels, window)`. `raw` gives each one's samples at `rate_hz`, with NaN for missing ones.
    """
    if not spec.needs_heartbeat:
        return np.ones(len(windows), bool)
    gate = plan(spec)
    return np.array([_is_readable(*pair, rate_hz, gate) for pair in zip(windows, raw, strict=True)], bool)


def _is_readable(window: np.ndarray, raw: np.ndarray, rate_hz: float, gate: Plan) -> bool:
    missing = np.isnan(raw).any(0)
    if missing.all() or (np.diff(runs(missing)) >= dropout_samples(rate_hz)).any():
        return False
    return bool(2 * _passing_leads(window, raw[:, ~missing], gate).sum() >= len(window))


def _passing_leads(window: np.ndarray, raw: np.ndarray, gate: Plan) -> np.ndarray:
    shape = (len(window), QUARTERS, gate.blocks, gate.block)
    used = window[:, : math.prod(shape[1:]) * gate.averaged].astype(np.float64)
    slow = used.reshape(len(window), -1, gate.averaged).mean(-1)
    level = slow if gate.high_pass[0, 1] == 0 else scipy.signal.sosfilt(gate.high_pass, slow - slow[:, :1])
    slope = np.diff(level, prepend=level[:, :1]).reshape(shape)
    envelope = np.abs(slope).max(-1)
    bursts = (envelope**2).mean(-1) > LEAST_BURSTINESS * envelope.mean(-1) ** 2
    sharp = (slope**2).sum((2, 3)) > gate.least_sharpness * (level.reshape(shape) ** 2).sum((2, 3))
    peaks = np.sort(envelope.max(-1)).T
    alike = (peaks[2] < DEEPEST_DIP * peaks[0]) & (peaks[3] < HIGHEST_SPIKE * peaks[1])
    peaked = np.ptp(raw, axis=-1) > LEAST_CREST * raw.std(-1)
    prominent = peaks[1] > gate.least_prominence * np.sqrt((np.diff(raw, prepend=raw[:, :1]) ** 2).mean(-1))
    return (bursts & sharp).all(-1) & alike & peaked & prominent
