"""When to start afresh: after a sensor's start-up samples, and after a finger arrives or leaves.

What came before such a moment says nothing about the size of the pulse after it, so it must leave the filter, the
running level and the window. The rule is causal and works on raw samples. The C port is settling.c.
"""

import numpy as np
import scipy

BLOCK_SECONDS = 0.25
# The signal's present swing is its range over this many blocks, which hold a whole beat even at 30 bpm.
CALM_BLOCKS = 8
# A run this young starts again if its range so far is START_RATIO times the present swing.
YOUNG_BLOCKS = 32
START_RATIO = 10.0
# An older run starts again if the level is STEP_RATIO swings from where it was both NEAR_BLOCKS ago and at the
# far end of the last YOUNG_BLOCKS. A jolt comes back to its level, and so restarts nothing.
NEAR_BLOCKS = 20
STEP_RATIO = 20.0


def block_samples(rate_hz: float) -> int:
    return max(2, round(BLOCK_SECONDS * rate_hz))


def restarts(raw: np.ndarray, rate_hz: float) -> list[int]:
    """The samples of one gap-free channel at which a new run starts."""
    size = block_samples(rate_hz)
    blocks = raw[: max(0, len(raw) - 1) // size * size].reshape(-1, size)
    lows, highs = blocks.min(1), blocks.max(1)
    swings = _swings(lows, highs)
    moved = np.minimum(np.abs(lows - np.roll(lows, NEAR_BLOCKS)), np.abs(lows - np.roll(lows, YOUNG_BLOCKS - 1)))
    steps = np.flatnonzero(moved > STEP_RATIO * swings)
    found: list[int] = []
    start = 0
    while True:
        young = slice(start, start + YOUNG_BLOCKS - 1)
        ranges = np.maximum.accumulate(highs[young]) - np.minimum.accumulate(lows[young])
        early = start + np.flatnonzero(ranges > START_RATIO * swings[young])
        ends = early if len(early) else steps[np.searchsorted(steps, young.stop) :]
        if not len(ends):
            return found
        start = int(ends[0]) + 1
        found.append(start * size)


def _swings(lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    """The present swing at each block. At first only the later half of the signal counts, scaled up to make good."""
    origin = (CALM_BLOCKS - 1) // 2
    swings = scipy.ndimage.maximum_filter1d(highs, CALM_BLOCKS, origin=origin).astype(np.float64)
    swings -= scipy.ndimage.minimum_filter1d(lows, CALM_BLOCKS, origin=origin)
    swings[:1] = np.inf
    for count in range(2, min(2 * CALM_BLOCKS, len(lows) + 1)):
        later = slice(count - count // 2, count)
        swings[count - 1] = (highs[later].max() - lows[later].min()) * CALM_BLOCKS / (count // 2)
    return swings
