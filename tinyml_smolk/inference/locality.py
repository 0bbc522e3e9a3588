"""Which input samples each position of a tensor depends on. A walk over a graph carries this from layer to layer."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

ZERO = -1  # stands for a position where there is zero padding
_BATCH = 32


class NotLocalError(Exception):
    """Says why a graph's outputs cannot be shown to depend on nearby samples only."""


class Reach(NamedTuple):
    """In samples. Beyond `back` from a window's start and `ahead` from its end, no output feels the window's edges."""

    back: int
    ahead: int
    period: int  # moving the input by a multiple of this only moves the output


@dataclass(frozen=True)
class Picks:
    """Where each position is copied from. Away from the edges, each `period` of them lies `advance` further on."""

    index: np.ndarray
    period: int
    advance: int
    anchor: int  # a position from which one period is clear of both edges

    @classmethod
    def padding(cls, length: int, before: int, after: int) -> "Picks":
        return cls(np.pad(np.arange(length), (before, after), constant_values=ZERO), 1, 1, before + length // 2)

    @classmethod
    def between_zeros(cls, lengths: list[int], are_zeros: list[bool]) -> "Picks":
        """A concatenation along time, which is padding if all its parts but one are constant zeros."""
        if are_zeros.count(False) != 1:
            raise NotLocalError("it joins stretches of time")
        place = are_zeros.index(False)
        return cls.padding(lengths[place], sum(lengths[:place]), sum(lengths[place + 1 :]))

    @classmethod
    def spaced(cls, positions: range) -> "Picks":
        if positions.step < 0 or not positions:
            raise NotLocalError("it reverses time")
        return cls(np.array(positions), 1, positions.step, len(positions) // 2)

    @classmethod
    def found_in(cls, index: np.ndarray, length: int) -> "Picks":
        """The shortest pattern that `index` keeps to, except at the ends of the `length` positions that it reads."""
        for period in range(1, len(index) // 2):
            anchor = (len(index) - period) // 2
            picks = cls(index, period, int(index[anchor + period] - index[anchor]), anchor)
            expected = picks.steady(np.arange(len(index)))
            inside = (expected >= picks.advance) & (expected < length - picks.advance)
            if picks.advance > 0 and inside.sum() >= 2 * period and np.array_equal(index[inside], expected[inside]):
                return picks
        raise NotLocalError("it picks samples in no repeating pattern")

    def steady(self, positions: np.ndarray) -> np.ndarray:
        """What would be picked if there were no edges."""
        periods, phases = np.divmod(positions - self.anchor, self.period)
        return self.index[self.anchor + phases] + periods * self.advance

    @property
    def irregular(self) -> np.ndarray:
        return (self.index == ZERO) | (self.index != self.steady(np.arange(len(self.index))))


@dataclass(frozen=True)
class Dependence:
    """For each position along a tensor's time axis, the first and last input sample that can change it."""

    first: np.ndarray
    last: np.ndarray
    at_edge: np.ndarray  # it holds padding, or something else that is tied to its place in the window
    rate: Fraction = Fraction(1)  # positions for each input sample
    period: int = 1  # in input samples

    @classmethod
    def of_input(cls, window: int) -> "Dependence":
        samples = np.arange(window, dtype=float)
        return cls(samples, samples, np.zeros(window, bool))

    def __len__(self) -> int:
        return len(self.first)

    def picked(self, picks: Picks) -> "Dependence":
        index = picks.index
        first, last = (
            np.where(index == ZERO, np.inf, self.first[index]),
            np.where(index == ZERO, -np.inf, self.last[index]),
        )
        return Dependence(first, last, self.at_edge[index] | picks.irregular, *self._pace(picks.advance, picks.period))

    def slid(self, span: int, stride: int = 1, yields: int = 1) -> "Dependence":
        """Each `span` of positions, one every `stride`, gives `yields` new ones."""
        if span > len(self):
            raise NotLocalError("it spans the whole window")
        first, last, at_edge = (
            reduce(sliding_window_view(values, span)[::stride], axis=1).repeat(yields)
            for values, reduce in ((self.first, np.min), (self.last, np.max), (self.at_edge, np.max))
        )
        return Dependence(first, last, at_edge, *self._pace(stride, yields))

    def joined(self, other: "Dependence") -> "Dependence":
        if (len(self), self.rate) != (len(other), other.rate):
            raise NotLocalError("it spreads one value over time, or joins signals of different rates")
        first, last = np.minimum(self.first, other.first), np.maximum(self.last, other.last)
        return Dependence(first, last, self.at_edge | other.at_edge, self.rate, math.lcm(self.period, other.period))

    def with_constant(self, values: np.ndarray) -> tuple["Dependence", Picks]:
        """Meet a constant whose first axis is time. Also returns, for each position, one with the same values."""
        period, positions = int(self.period * self.rate), np.arange(len(self))
        if len(values) != len(self) or period > len(self):
            raise NotLocalError("it spreads one value over time")
        anchor = (len(self) - period) // 2
        usual, rows = anchor + (positions - anchor) % period, values.reshape(len(values), -1).astype(float)
        differs = np.abs(rows - rows[usual]).max(1) > 1e-6 * np.abs(rows).max()  # more than float32's rounding
        picks = Picks(np.where(differs, positions, usual), period, 0, anchor)
        return dataclasses.replace(self, at_edge=self.at_edge | differs), picks

    def _pace(self, takes: int, gives: int) -> tuple[Fraction, int]:
        return self.rate * gives / takes, self.period * takes // math.gcd(int(self.period * self.rate), takes)

    def reach(self, window: int) -> Reach:
        """Of a graph's output, which must have one position for each input sample."""
        if (len(self), self.rate) != (window, 1):
            raise NotLocalError("the output does not keep pace with the input")
        positions, clear = np.arange(window), np.flatnonzero(~self.at_edge)
        back, ahead = int((positions - self.first).max(initial=0)), int((self.last - positions).max(initial=0))
        if back + ahead + self.period > window or not len(clear):
            raise NotLocalError("an output can depend on the whole window")
        head, tail = int(clear[0]), window - 1 - int(clear[-1])
        # Strides can leave a few clear positions among those at an edge.
        edge = np.flatnonzero(self.at_edge)
        near_start, near_end = edge < back + self.period, edge >= window - ahead - self.period
        if not (near_start | near_end).all():
            raise NotLocalError("an output depends on its place in the window")
        head = max(head, int(edge[~near_end].max(initial=-1)) + 1)
        tail = max(tail, window - int(edge[~near_start].min(initial=window)))
        reach = Reach(max(back, head), max(ahead, tail), self.period)
        if sum(reach) > window or self.at_edge[reach.back : window - reach.ahead].any():
            raise NotLocalError("every output feels the window's edges")
        return reach


def regrouping(before: tuple[int, ...], axis: int, after: tuple[int, ...]) -> tuple[int, int, int]:
    """For a reshape: the new time axis, and how many old positions become how many new ones."""
    outer = math.prod(before[:axis])
    for new_axis, size in enumerate(after):
        if size > 1 and math.prod(after[:new_axis]) == outer:
            ratio = Fraction(before[axis], size)
            return new_axis, ratio.numerator, ratio.denominator
    raise NotLocalError("it mixes time with another axis")


def stitched(predict: Callable[[np.ndarray], np.ndarray], signal: np.ndarray, window: int, reach: Reach) -> np.ndarray:
    """What a local model gives for a stream `(channels, time)` that zeros follow, from the middles of its windows."""
    length, hop = signal.shape[-1], (window - reach.back - reach.ahead) // reach.period * reach.period
    count = max(1, math.ceil((length - reach.back) / hop))
    padded = np.pad(signal, ((0, 0), (0, (count - 1) * hop + window - length)))
    windows = sliding_window_view(padded, window, axis=1)[:, ::hop].swapaxes(0, 1)
    pieces = []
    for start in range(0, count, _BATCH):
        outputs = predict(np.array(windows[start : start + _BATCH]))
        pieces += [outputs[0, : 0 if start else reach.back], outputs[:, reach.back : reach.back + hop].ravel()]
    return np.concatenate(pieces)[:length]
