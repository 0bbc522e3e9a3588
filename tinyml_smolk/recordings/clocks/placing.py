"""Decides a recording's rate, and puts every row at its time."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy

from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.recordings.clocks import clock, timing
from tinyml_smolk.recordings.source import Column, Source, require_few_samples

RATE_RANGE_HZ = (0.1, 20_000)
# Two statements of the rate that differ by more than this share contradict each other.
RATE_TOLERANCE = 0.02
_LEAST_MARKS = 4  # fewer rows without a time or a value are damaged samples, which keep their places
_OTHER_ROWS = "The column is filled only in some rows; the others are taken to be for other signals."


def place_rows(
    path: Path,
    source: Source,
    arrays: list[np.ndarray],
    wanted: Sequence[Column],
    clocks: Sequence[Column],
    given_hz: float | None,
    weighed: list[clock.Candidate],
) -> tuple[list[np.ndarray], float, str]:
    """Return the `wanted` columns evenly spaced, their rate, and where it came from.

    `arrays` holds `wanted`, then `clocks`. Each of those is added to `weighed`, so that a refusal can be explained too.
    """
    stated_hz = wanted[0].rate_hz
    if _shares_rows(wanted[0], source):
        source.notes.append(_OTHER_ROWS)
        filled = np.isfinite(arrays[0])
        arrays[:] = [values[filled] for values in arrays]
    if clocks:
        rows = _sample_rows(arrays[len(wanted)], arrays[0], source)
        arrays[:] = [values[rows] for values in arrays]
    weighed += [clock.weigh(column, arrays.pop(len(wanted)), given_hz or stated_hz) for column in clocks]
    best = clock.choose(path, weighed, given_hz or stated_hz)
    unread = (column for column in source.columns if column.kind == "text" and clock.is_time_name(column))
    time, grid, measured_hz = (best.column, best.grid, best.rate_hz) if best else (next(unread, None), None, None)
    rate_hz, origin = _settle_rate(path, given_hz, stated_hz, measured_hz, time)
    if best and best.other_reading and not (given_hz or stated_hz):
        message = f"Column {time} of {path} can be read in two ways. {best.other_reading}"
        warnings.warn(message, SmolkWarning, stacklevel=2)
    if grid and grid.doubt:
        message = (
            f"Column {time} of {path} holds times of arrival too unsteady to tell lost packets from late ones. "
            f"If any were lost, gaps may be missed and samples misplaced by {grid.doubt / rate_hz:.2g} s or more. "
            "Log the device's own clock to be sure."
        )
        warnings.warn(message, SmolkWarning, stacklevel=2)
    if grid and grid.uneven is not None:
        if measured_hz and math.isclose(rate_hz, measured_hz, rel_tol=RATE_TOLERANCE):
            period = grid.period * measured_hz / rate_hz
            require_few_samples(path, grid.length * len(arrays))
            source.notes.append(f"The stamps are uneven, so the rows are resampled by them to {rate_hz:g} Hz.")
            pairs = zip(arrays, wanted, strict=True)
            return [_resampled(values, grid, period, each.kind == "text") for values, each in pairs], rate_hz, origin
        message = f"The pace of column {time} of {path} changes, but the rows are taken as evenly spaced."
        warnings.warn(message, SmolkWarning, stacklevel=2)
        grid = None
    if grid and grid.in_bursts:
        source.notes.append("The stamps come in bursts, so they are read as times of arrival.")
    require_few_samples(path, (grid.length if grid else len(arrays[0])) * len(arrays))
    return [_placed(values, grid) for values in arrays], rate_hz, origin


def _resampled(values: np.ndarray, grid: timing.Grid, period: float, is_label: bool) -> np.ndarray:
    """Interpolate between the rows on either side, but never across a gap. A label is held instead."""
    assert grid.uneven is not None
    times, moments = grid.uneven, np.arange(int(grid.uneven[-1] / period + 1e-6) + 1) * period
    before = np.clip(np.searchsorted(times, moments, side="right") - 1, 0, len(times) - 2)
    resampled = values[before] if is_label else np.interp(moments, times, values)
    resampled[(np.diff(times) > grid.longest_step)[before] & (moments > times[before])] = np.nan
    return resampled


def _shares_rows(signal: Column, source: Source) -> bool:
    """Return whether another sensor has rows of its own between the samples: its column is filled only in those."""
    empty = np.isnan(signal.preview)
    for other in source.columns:
        if other.kind != "number" or len(other.preview) != len(empty):
            continue
        filled = np.isfinite(other.preview)
        if np.count_nonzero(filled & empty) > 2 + 10 * np.count_nonzero(filled & ~empty):
            return not source.sensor
    return False


def _sample_rows(times: np.ndarray, values: np.ndarray, source: Source) -> slice | np.ndarray:
    """Select the rows that are this signal's samples, in order of time."""
    if np.count_nonzero(times[1:] < times[:-1]) > 100 * np.count_nonzero(times[1:] > times[:-1]) + 2:
        source.notes.append("The newest row comes first, so the rows are read from the last.")
        return slice(None, None, -1)
    filled = np.isfinite(values)
    if not source.sensor and np.count_nonzero(filled[:-1] & ~filled[1:]) > max(10, np.count_nonzero(filled) / 4):
        source.notes.append(_OTHER_ROWS)
        return filled
    # Marks such as a lead-off's need not come at the samples' pace, and the stamps show the gap without them.
    marks = scipy.ndimage.binary_opening(np.isnan(times) & ~filled, np.ones(_LEAST_MARKS, bool))
    return ~marks if marks.any() and np.isfinite(times[filled]).all() else slice(None)


def _settle_rate(
    path: Path, given: float | None, stated: float | None, measured: float | None, time: Column | None
) -> tuple[float, str]:
    """Decide the rate, and say where it came from."""
    found = [(rate, origin) for rate, origin in ((stated, "its header"), (measured, f"time column {time}")) if rate]
    claims = " and ".join(f"{rate:g} Hz by {origin}" for rate, origin in found)
    if given is not None:
        if found and not any(math.isclose(given, rate, rel_tol=RATE_TOLERANCE) for rate, _ in found):
            warnings.warn(f"{path} has {claims}, but --rate {given:g} is used.", SmolkWarning, stacklevel=2)
        return float(given), "--rate"
    if not found:
        fault = "holds neither plain numbers nor times" if time and time.kind == "text" else "has no clear unit"
        doubt = f": column {time} {fault}" if time else ""
        raise InputError(f"{path} does not say its sampling rate{doubt}.", "Give it with --rate HZ.")
    if not math.isclose(found[0][0], found[-1][0], rel_tol=RATE_TOLERANCE):
        raise InputError(f"{path} has {claims}.", "Choose with --rate HZ.")
    require_sane_rate(found[0][0], f"By {found[0][1]}, the rate of {path} is")
    return float(found[0][0]), found[0][1]


def require_sane_rate(rate_hz: float, subject: str) -> None:
    low, high = RATE_RANGE_HZ
    if not low <= rate_hz <= high:
        raise InputError(f"{subject} {rate_hz:g} Hz.", f"Give --rate in samples a second, from {low:g} to {high:,}.")


def _placed(values: np.ndarray, grid: timing.Grid | None) -> np.ndarray:
    if grid is None or grid.places is None:
        return values
    placed = np.full(grid.length, np.nan)
    placed[grid.places] = values
    return placed
