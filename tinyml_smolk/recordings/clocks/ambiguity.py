"""Chooses between two readings of the same stamps by a known rate, or else words both for the user."""

import math
from typing import NamedTuple

import numpy as np

from tinyml_smolk.recordings.clocks.timing import PLAUSIBLE_HZ, Grid, tidy_rate

# Rows that come faster than this, and at over _BURST_RATIO times the mean rate, are a buffer being emptied.
_FASTEST_SPELL_HZ, _BURST_RATIO = 500, 4
# Above this rate, stamps that state no unit could be in the next larger one.
_DOUBTFUL_UNIT_HZ = 1050
_NEXT_UNIT = {1e-3: 1.0, 1e-6: 1e-3, 1e-9: 1e-6}
_UNIT_NAMES = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
# Nobody records for less than this, so a unit that makes a recording so short is the less likely one.
_SHORTEST_SECONDS = 3


class Reading(NamedTuple):
    grid: Grid
    unit: float  # in seconds

    @property
    def rate_hz(self) -> float:
        return tidy_rate(self.grid, self.unit)


def settle(grid: Grid, unit: float, unit_is_guessed: bool, known_hz: float | None) -> tuple[Reading, str]:
    """Return the reading to use, and words for both readings if there are two and no `known_hz` to choose by."""
    first = Reading(grid, unit)
    if unit_is_guessed and unit in _NEXT_UNIT and first.rate_hz > _DOUBTFUL_UNIT_HZ:
        second = Reading(grid, _NEXT_UNIT[unit])
        if grid.length / first.rate_hz < _SHORTEST_SECONDS:
            first, second = second, first
    elif grid.other is not None and _is_plausible(Reading(grid.other, unit), first):
        second = Reading(grid.other, unit)
    else:
        return first, ""
    if known_hz:
        return min((first, second), key=lambda reading: abs(math.log(reading.rate_hz / known_hz))), ""
    return first, (
        f"It is taken as {_described(first, second)}, but could be {_described(second, first)}. "
        f"Give --rate {first.rate_hz:.4g} or --rate {second.rate_hz:.4g} to settle it."
    )


def _is_plausible(other: Reading, first: Reading) -> bool:
    fastest_hz = min(PLAUSIBLE_HZ[1], max(_FASTEST_SPELL_HZ, _BURST_RATIO * first.rate_hz))
    return other.rate_hz <= fastest_hz and other.grid.length != first.grid.length


def _described(reading: Reading, rival: Reading) -> str:
    grid, rate = reading.grid, f"{reading.rate_hz:.4g} Hz"
    if reading.unit != rival.unit:
        return f"{rate} in {_UNIT_NAMES[reading.unit]}"
    if grid.length < rival.grid.length:
        return f"{rate} that arrives in bursts" if grid.in_bursts else f"{rate} with rounded stamps"
    assert grid.places is not None
    return f"{rate} with {np.count_nonzero(np.diff(grid.places) > 1):,} gaps"
