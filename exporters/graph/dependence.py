"""Which input samples each position of a tensor depends on. A walk over a graph carries this from layer to layer."""

import dataclasses
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tinyml_smolk.models.receptive_field import ReceptiveField

ZERO = -1  # stands for a position where there is zero padding


class NotLocalError(Exception):
    """Says why a graph's outputs cannot be shown to depend on nearby samples only."""


@dataclass(frozen=True)
class Picks:
    """Where each position is copied from. Away from the edges, each `period` of them lies `advance` further on."""

    index: np.ndarray
    period: int  # 0 if they keep to no pattern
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
        return cls(index, 0, 0, 0)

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
        if not picks.period:
            raise NotLocalError("it picks samples in no repeating pattern")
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

    def receptive_field(self, window: int) -> ReceptiveField:
        """Sums up the dependence of a graph's output, which must have one position for each input sample."""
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
        field = ReceptiveField(max(back, head), max(ahead, tail), self.period)
        if sum(field) > window or self.at_edge[field.back : window - field.ahead].any():
            raise NotLocalError("every output feels the window's edges")
        return field


def zeros_around(index: np.ndarray) -> tuple[int, int]:
    """Counts the zero padding before and after the positions that `index` picks."""
    return int(np.argmax(index != ZERO)), int(np.argmax(index[::-1] != ZERO))


def regrouping(before: tuple[int, ...], axis: int, after: tuple[int, ...]) -> tuple[int, int, int]:
    """For a reshape: the new time axis, and how many old positions become how many new ones."""
    outer = math.prod(before[:axis])
    for new_axis, size in enumerate(after):
        if size > 1 and math.prod(after[:new_axis]) == outer:
            ratio = Fraction(before[axis], size)
            return new_axis, ratio.numerator, ratio.denominator
    raise NotLocalError("it mixes time with another axis")
