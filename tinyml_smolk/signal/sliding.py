"""The sliding window that the live board and the desktop share, so that both give the same predictions."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tinyml_smolk.signal import motion_spectra
from tinyml_smolk.spec import SignalSpec

CLEAN, ARTIFACT, NO_SIGNAL = 0, 1, 2

HOP_SECONDS = 2.0
# A window's newest samples lack context, so their predictions wait for the next window.
MARGIN_SECONDS = 1.25
# Identical raw values for this long mean a stuck or saturated sensor.
FLAT_SECONDS = 0.5


class Step(NamedTuple):
    """The window that ends at `end` gives the predictions of samples `first` up to, not including, `stop`."""

    end: int
    first: int
    stop: int


def hop(spec: SignalSpec) -> int:
    """Samples from one window's end to the next."""
    if spec.kind.tracks_rate:
        return motion_spectra.RATE_HZ
    if not spec.kind.per_sample:
        return spec.hop or spec.window
    return spec.hop or max(1, min(round(HOP_SECONDS * spec.rate_hz), spec.window // 4))


def span(spec: SignalSpec) -> int:
    """Samples that one result describes."""
    return 1 if spec.kind.per_sample else motion_spectra.SPAN if spec.kind.tracks_rate else spec.window


def margin(spec: SignalSpec) -> int:
    """Samples at a window's end that get their predictions from a later window."""
    return min(round(MARGIN_SECONDS * spec.rate_hz), spec.window // 4)


def live_steps(length: int, spec: SignalSpec) -> Iterator[Step]:
    """The windows that a board has run once `length` samples at the model's rate have arrived."""
    first, held_back = 0, margin(spec)
    for end in range(spec.window, length + 1, hop(spec)):
        yield Step(end, first, end - held_back)
        first = end - held_back


def all_steps(length: int, spec: SignalSpec) -> list[Step]:
    """The live steps, then one window that ends with the signal and gives every prediction still owed."""
    steps = list(live_steps(length, spec))
    first = steps[-1].stop if steps else 0
    return [*steps, Step(length, first, length)] if first < length else steps


def flat_samples(rate_hz: float) -> int:
    """How many identical raw values in a row are no signal."""
    return max(2, round(FLAT_SECONDS * rate_hz))


def runs(flags: np.ndarray) -> np.ndarray:
    """`(count, 2)` starts and stops of the stretches where `flags` is true."""
    return np.flatnonzero(np.diff(np.asarray(flags, bool), prepend=False, append=False)).reshape(-1, 2)


def flat(raw: np.ndarray, rate_hz: float) -> np.ndarray:
    """True for every sample of a long enough run of identical values."""
    repeats = runs(raw[1:] == raw[:-1])
    flags = np.zeros(len(raw), bool)
    for start, stop in repeats[repeats[:, 1] - repeats[:, 0] + 1 >= flat_samples(rate_hz)]:
        flags[start : stop + 1] = True
    return flags
