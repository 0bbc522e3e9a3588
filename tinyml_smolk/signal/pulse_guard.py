"""Keeps a signal that cannot be a pulse from reading clean. This is the reference implementation of pulse_guard.c.

Normalisation scales whatever is left in the band up to the size of a pulse, so a model cannot see that it is only
rounding error, or the remains of hum. These tests are made before normalisation, and hold at any gain.
"""

import math

import numpy as np
import scipy

from tinyml_smolk.signal.conditioning import resampling_ratio
from tinyml_smolk.signal.running_level import block_samples
from tinyml_smolk.spec import SignalSpec

# A block is tested on this many blocks, the last of which is the one after it.
SPAN_BLOCKS = 4
# A pulse's RMS in the band is at least this many of the converter's steps, and this share of the raw range.
LEAST_STEPS = 0.6
LEAST_SHARE = 0.005
# A signal's bend is x[n - lag] - 2 x[n] + x[n + lag]. Its size against the signal's tells the frequency.
LAG_SECONDS = 1 / 16
SLOWEST_HZ = 0.5
# A pure tone's bend is a multiple of the tone itself. A pulse's harmonics leave at least LEAST_IMPURITY of its
# power over, at one of LAGS lags, each twice the one before.
LAGS = 3
LEAST_IMPURITY = 0.03
# A band that ends below this weakens the second harmonic of a fast pulse, so less is asked of it.
WIDE_BAND_HZ, NARROW_BAND_IMPURITY = 8.0, 0.01
# A change of slope under this share of the signal is rounding, in counts that were scaled to other units.
_ROUNDING = 1e-12


def lag_samples(rate_hz: float) -> int:
    return max(1, round(LAG_SECONDS * rate_hz))


def least_bend(rate_hz: float) -> float:
    """The power of the slowest pulse's bend, as a share of its own."""
    return (2 - 2 * math.cos(2 * math.pi * SLOWEST_HZ * lag_samples(rate_hz) / rate_hz)) ** 2


def least_impurity(spec: SignalSpec) -> float:
    highest_hz = spec.band_hz[1] if spec.band_hz else spec.rate_hz / 2
    return LEAST_IMPURITY if highest_hz >= WIDE_BAND_HZ else NARROW_BAND_IMPURITY


def allowed(raw: np.ndarray, rate_hz: float, filtered: np.ndarray, spec: SignalSpec) -> np.ndarray:
    """For each sample of one run's `filtered` channel, whether it may be clean."""
    block = block_samples(spec.rate_hz)
    count = len(filtered) // block
    if not spec.settling or not count:
        return np.ones(len(filtered), bool)
    up, down = resampling_ratio(rate_hz, spec.rate_hz)
    ranges, steps = _raw_measures(raw, -(-np.arange(count + 1) * block * down // up))
    lags = lag_samples(spec.rate_hz) << np.arange(LAGS)
    sums = np.array([_filtered_sums(filtered[: count * block], block, lag) for lag in lags])
    squares, bends, products = sums.swapaxes(0, 1)
    levels = np.sqrt(squares[0] / (block * np.minimum(np.arange(1, count + 1), SPAN_BLOCKS)))
    possible = (
        (levels > LEAST_STEPS * steps)
        & (levels > LEAST_SHARE * ranges)
        & (bends[0] > least_bend(spec.rate_hz) * squares[0])
        & (squares * bends - products**2 > least_impurity(spec) * squares**2).any(0)
    )
    return np.repeat(np.r_[possible[1:], possible[-1], possible[-1]], block)[: len(filtered)]


def _raw_measures(raw: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the span that ends with each block: the range, and the converter's step, as the least change of slope.

    Steps show only where the slope sometimes stays the same. Elsewhere, as under hum, the step is given as 0.
    """
    raw = np.asarray(raw[: edges[-1]], np.float64)
    starts = np.minimum(edges[:-1], len(raw) - 1)
    changes = np.abs(np.diff(raw, 2, prepend=[raw[0], raw[0]]))
    same = changes <= _ROUNDING * np.abs(raw)
    changes[same] = np.inf

    def least(values: np.ndarray) -> np.ndarray:
        blocks = np.minimum.reduceat(values, starts)
        return scipy.ndimage.minimum_filter1d(blocks, SPAN_BLOCKS, mode="nearest", origin=(SPAN_BLOCKS - 1) // 2)

    return -least(-raw) - least(raw), np.where(least(~same), 0, least(changes))


def _filtered_sums(filtered: np.ndarray, block: int, lag: int) -> list[np.ndarray]:
    """For the span that ends with each block: the sums of the signal squared, its bend squared, and their product."""
    padded = np.r_[np.zeros(2 * lag), filtered]
    middle = padded[lag:-lag]
    bend = padded[: -2 * lag] - 2 * middle + filtered
    sums = ((a * b).reshape(-1, block).sum(1) for a, b in ((middle, middle), (bend, bend), (middle, bend)))
    return [np.convolve(each, np.ones(SPAN_BLOCKS))[: len(each)] for each in sums]
