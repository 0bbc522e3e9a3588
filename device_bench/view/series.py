"""Holds signals and labels so that any part of a day's recording reaches the page as a few thousand points."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tinyml_smolk.recordings.labels import UNLABELLED

_BLOCK = 256  # samples whose bin is worked out once
_MOST_EXACT_SPANS = 600


@dataclass(frozen=True)
class Series:
    """Holds evenly spaced values, with NaN where there are none."""

    name: str
    values: np.ndarray
    rate_hz: float
    start: float = 0.0  # the time of the first value, in seconds
    is_averaged: bool = False  # a bin gives its mean; a probability's extremes would fill the whole plot

    def between(self, start: float, end: float, bins: int) -> dict[str, Any]:
        """Gives the values in a span of time. Where they outnumber the bins, each bin gives its lowest and highest.

        No spike is lost that way. Bins are powers of two and aligned, so the picture does not shimmer as it pans.
        """
        first = min(max(0, math.floor((start - self.start) * self.rate_hz)), len(self.values))
        stop = min(max(first, math.ceil((end - self.start) * self.rate_hz) + 1), len(self.values))
        if stop - first <= 2 * bins:
            values, spacing = self.values[first:stop], 1.0
        else:
            step = 2 ** math.ceil(math.log2((stop - first) / bins))
            first -= first % step
            values, spacing = self._binned(first, stop, step), step if self.is_averaged else step / 2
        return {
            "name": self.name,
            "start": self.start + first / self.rate_hz,
            "spacing": spacing / self.rate_hz,
            "values": finite_list(values),
        }

    def _binned(self, first: int, stop: int, step: int) -> np.ndarray:
        if step >= _BLOCK:
            blocks = slice(first // _BLOCK, math.ceil(stop / _BLOCK))
            pairs = self._reduced(self._blocks[blocks], step // _BLOCK)
        else:
            pairs = self._reduced(self._pairs(self.values[first:stop]), step)
        if not self.is_averaged:
            return pairs.ravel()
        sums, counts = pairs.T
        return sums / np.where(counts > 0, counts, np.nan)

    @functools.cached_property
    def _blocks(self) -> np.ndarray:
        return self._reduced(self._pairs(self.values), _BLOCK)

    def _pairs(self, values: np.ndarray) -> np.ndarray:
        """Gives each value as a bin of its own: its sum and count, or its lowest and highest."""
        if self.is_averaged:
            return np.stack([np.nan_to_num(values), np.isfinite(values)], 1)
        return np.broadcast_to(values[:, None], (len(values), 2))

    def _reduced(self, pairs: np.ndarray, step: int) -> np.ndarray:
        starts = np.arange(0, len(pairs), step)
        left, right = (np.add, np.add) if self.is_averaged else (np.fmin, np.fmax)
        return np.stack([left.reduceat(pairs[:, 0], starts), right.reduceat(pairs[:, 1], starts)], 1)


@dataclass(frozen=True)
class Runs:
    """Holds a label code for each sample, as runs."""

    edges: np.ndarray  # (runs + 1,), in samples
    codes: np.ndarray  # (runs,)
    rate_hz: float

    @classmethod
    def of(cls, codes: np.ndarray, rate_hz: float, first: int = 0) -> "Runs":
        """Joins equal neighbours. `first` numbers the first sample."""
        starts = np.flatnonzero(np.r_[len(codes) > 0, codes[1:] != codes[:-1]])
        return cls(first + np.r_[starts, len(codes)], codes[starts].astype(np.int64), rate_hz)

    def samples(self) -> np.ndarray:
        return np.repeat(self.codes, np.diff(self.edges))

    def between(self, start: float, end: float, bins: int) -> list[dict[str, Any]]:
        """Gives the labelled runs in a span of time. Where they are too many, each bin gives each label's share."""
        times = self.edges / self.rate_hz
        shown = np.flatnonzero((times[1:] > start) & (times[:-1] < end) & (self.codes != UNLABELLED))
        if len(shown) <= _MOST_EXACT_SPANS:
            return [{"start": times[run], "end": times[run + 1], "code": int(self.codes[run])} for run in shown]
        cuts, spans = np.linspace(max(start, times[0]), min(end, times[-1]), bins + 1), []
        for code in np.unique(self.codes[shown]).tolist():
            elapsed = np.r_[0, np.cumsum(np.diff(times) * (self.codes == code))]
            shares = np.diff(np.interp(cuts, times, elapsed)) / np.diff(cuts)
            spans += [
                {"start": cuts[place], "end": cuts[place + 1], "code": code, "share": round(shares[place], 3)}
                for place in np.flatnonzero(shares > 0)
            ]
        return spans


def finite_list(values: np.ndarray) -> list[float | None]:
    """Gives values fit for JSON, which has no NaN."""
    return [float(f"{value:.8g}") if math.isfinite(value) else None for value in values.tolist()]
