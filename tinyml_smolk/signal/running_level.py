"""How large a signal has lately been, and the two causal steps that rest on that. The C port is running_level.c."""

import numpy as np
import scipy

BLOCK_SECONDS = 0.5
# A level is the RMS of this many blocks, so that most levels hold a beat even at 30 bpm.
SPAN_BLOCKS = 3
# The median of this many levels ignores a disturbance of up to 6 s, and follows a new gain within 9 s.
MEMORY_BLOCKS = 29
# A normalised signal stays within this many running levels of zero.
CLIP = 6.0
# A pulse's steepest slope is 3 to 5 times its RMS slope. Beyond this many, a slope is kept out of the filter.
SLOPE_LIMIT = 12.0
# What was kept out of the filter is still shown to the model, up to this many limits.
SHOWN_LIMITS = 3.0
# Stands in for a level of zero in divisions.
TINY = 1e-18


def block_samples(rate_hz: float) -> int:
    return max(1, round(BLOCK_SECONDS * rate_hz))


def trailing_median(values: np.ndarray, count: int) -> np.ndarray:
    """The median of each value and those before it, `count` at most; of an even number, the lower middle one."""
    medians = scipy.ndimage.median_filter(values, count, origin=(count - 1) // 2)
    for index in range(min(count - 1, len(values))):
        medians[index] = np.sort(values[: index + 1])[index // 2]
    return medians


def running_level(values: np.ndarray, rate_hz: float) -> np.ndarray:
    """For each sample of one channel, the median of the levels that ended before its block.

    It glides to each new median in the course of a block. Until there is a first level, it is the RMS so far.
    """
    block = block_samples(rate_hz)
    first = SPAN_BLOCKS * block
    squares = np.square(values)
    opening = np.sqrt(np.cumsum(squares[:first]) / np.arange(1, min(first, len(values)) + 1))
    if len(values) <= first:
        return opening
    sums = squares[: len(values) // block * block].reshape(-1, block).sum(1)
    medians = trailing_median(np.sqrt(np.convolve(sums, np.ones(SPAN_BLOCKS), "valid") / first), MEMORY_BLOCKS)
    before = np.r_[medians[0], medians[:-1]]
    glides = before[:, None] + (medians - before)[:, None] * (np.arange(1, block + 1) / block)
    return np.r_[opening, glides.ravel()[: len(values) - first]]


def normalised(values: np.ndarray, rate_hz: float) -> np.ndarray:
    """One filtered channel in units of its running level."""
    return np.clip(values / np.maximum(running_level(values, rate_hz), TINY), -CLIP, CLIP)


def without_jolts(values: np.ndarray, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """One channel less its wild slopes, which would set a filter ringing, and a bounded trace of those slopes.

    A slope counts in full up to the limit, and less and less from there to twice the limit.
    """
    slopes = np.diff(values, prepend=values[:1])
    limits = SLOPE_LIMIT * running_level(slopes, rate_hz)
    sizes = np.abs(slopes)
    excess = np.clip(2 * (sizes - limits), 0, sizes)
    calm = values - np.cumsum(np.copysign(excess, slopes))
    return calm, np.copysign(np.minimum(excess, SHOWN_LIMITS * limits), slopes)
