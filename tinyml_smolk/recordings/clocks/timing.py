"""Derives the rate from a time column, and each row's place on an even grid."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from tinyml_smolk.recordings.clocks.arrivals import burst_ends, undo_stalls
from tinyml_smolk.recordings.clocks.losses import lost_between_bursts
from tinyml_smolk.recordings.source import Column

# Narrower than the factor of 1,000 between units, so at most one unit gives a rate in this range.
PLAUSIBLE_HZ = (8, 4000)

_UNITS = {
    1.0: ("s", "sec", "secs", "second", "seconds", "sek", "sekunden"),
    1e-3: ("ms", "msec", "millis", "millisec", "millisecond", "milliseconds"),
    1e-6: ("us", "usec", "micros", "microsec", "microsecond", "microseconds"),
    1e-9: ("ns", "nanos", "nanosecond", "nanoseconds"),
    60.0: ("min", "mins", "minute", "minutes"),
    3600.0: ("h", "hour", "hours"),
}
SECONDS_IN = {name: seconds for seconds, names in _UNITS.items() for name in names}
_CATCH_UP_SAMPLES = 250  # samples within which a late stamp is expected to be made up for
_LEAST_JUMP = 0.6  # a jump under this share of the stamps' usual step may be jitter
_FIT_ROWS = 100_000
_MAX_STRAY = 25  # periods that true sampling times may lie off an even grid before the rows are resampled
# Double steps whose spacing varies by at most the first, in rows, are taken for rounding. Up to the second, they may.
_ROUNDING_SCATTER, _POSSIBLE_ROUNDING_SCATTER = 2, 4
# Stamps that stray by this many periods are merely late if this share of them is on time.
_LATE_PERIODS, _PUNCTUAL_SHARE = 3, 0.3
_CAUGHT_UP = 0.8  # of the worst lateness, which neither end may reach
# Over this many rows, steps under this share of the usual ones are making up for lateness.
_PACE_ROWS, _CATCHING_UP = 32, 0.85
_MAX_REPAIRS = 10_000
_COUNTER_TURNS = tuple(2**bits for bits in (16, 24, 29, 30, 31, 32))  # CircuitPython's is 29, and MicroPython's 30
_SPREADSHEET_DAYS = (25_569, 73_050)  # 1970 to 2100


class IrregularTimeError(ValueError):
    """The stamps cannot time the samples."""


@dataclass(frozen=True)
class Grid:
    period: float  # in the time column's unit
    jitter: float  # how far the stamps stray from the grid, in that unit
    length: int
    places: np.ndarray | None  # each row's place among the samples; None if no row is missing
    in_bursts: bool = False
    uneven: np.ndarray | None = None  # each row's time, if no even grid fits and the rows must be resampled
    longest_step: float = 0  # between uneven rows; a longer one is a gap
    doubt: float = 0  # samples by which rows may be misplaced, where lost packets cannot be told from late ones
    other: "Grid | None" = None  # a second reading of the same stamps, if they allow one


def stated_unit(column: Column) -> float | None:
    """Return the unit that a column states, in seconds."""
    return next((SECONDS_IN[unit] for unit in column.possible_units + column.words if unit in SECONDS_IN), None)


def unix_unit(value: float) -> float | None:
    """Return the unit in which a value is a Unix time between 2001 and 2065."""
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if 1e9 < value * unit < 3e9), None)


def known_unit(column: Column) -> float | None:
    """Return the column's unit, if it shows before any rate is measured."""
    return 1.0 if column.kind == "stamp" else stated_unit(column)


def seconds_per_unit(column: Column, first: float, period: float) -> float | None:
    """Find the column's unit in seconds, by its name or else as the only one that gives a plausible rate."""
    if unit := known_unit(column):
        return unit
    if (unit := unix_unit(first)) and PLAUSIBLE_HZ[0] <= 1 / (period * unit) <= PLAUSIBLE_HZ[1]:
        return unit
    if abs(period - 1) < 0.01:
        return None  # row numbers, or milliseconds at 1,000 Hz
    units = [1.0, 1e-3, 1e-6, 1e-9] + ([86_400.0] if _SPREADSHEET_DAYS[0] < first < _SPREADSHEET_DAYS[1] else [])
    return next((unit for unit in units if PLAUSIBLE_HZ[0] <= 1 / (period * unit) <= PLAUSIBLE_HZ[1]), None)


def tidy_rate(grid: Grid, unit: float) -> float:
    """Return the roundest rate that the stamps cannot tell from the measured one."""
    rate = 1 / (grid.period * unit)
    doubt = rate * max(grid.jitter / grid.period, 0.01) / grid.length
    return next(
        (round(rate, digits) for digits in range(5) if abs(round(rate, digits) - rate) <= doubt), round(rate, 5)
    )


def fit_grid(times: np.ndarray, unit: float | None = None, known_hz: float | None = None) -> Grid:
    """Place rows by their stamps. Late, rounded and repeated stamps move nothing; only a lasting jump is a gap.

    The seconds in a `unit` and a rate known from elsewhere help to tell bursts from gaps.
    """
    times = _continuous(times)
    # A repeated stamp is right for the first row that carries it.
    ticks = _thinned(np.flatnonzero(times[1:] > times[:-1])) + 1
    if len(ticks) < max(1, min(3, len(times) - 1)):
        raise IrregularTimeError("it hardly changes")
    usual = float(np.median(times[ticks] - times[ticks - 1]))
    ends = burst_ends(times, usual, unit, known_hz)
    backwards = np.diff(times) < -5 * (usual if ends is None else np.median(np.diff(times[ends])))
    if backwards.any():
        raise IrregularTimeError(f"it goes back at sample {backwards.argmax() + 2:,}")
    if ends is None:
        undo_stalls(times, usual)
    exact = _exact_period(times, usual) if ends is None else None
    scatter = np.inf if exact is None else _scatter_of_double_steps(times, usual)
    other = None
    if exact is not None and scatter <= _ROUNDING_SCATTER:
        other, exact = _grid_of(times, _lost_by_exact_stamps(times, exact)), None
    elif scatter <= _POSSIBLE_ROUNDING_SCATTER:
        other = _grid_of(times, _lost_by_rough_stamps(times))
    elif ends is not None and _steps_evenly_within_bursts(times, ends, usual):
        other = _grid_of(times, _lost_by_exact_stamps(times, usual))
    doubt = 0.0
    if ends is not None:
        places, doubt = lost_between_bursts(times, ends, 1 / (unit * known_hz) if unit and known_hz else None)
        ticks, usual = _thinned(ends), np.median(np.diff(times[ends]))
    else:
        places = _lost_by_rough_stamps(times) if exact is None else _lost_by_exact_stamps(times, exact)
    any_lost = bool(places[-1])
    places += np.arange(len(times))
    if len(ticks) < 2:
        ticks = np.arange(len(times))
    period, jitter = _line(places[ticks], times[ticks])
    if period <= 0:
        raise IrregularTimeError("it does not rise")
    if ends is None and jitter > _LATE_PERIODS * period and (punctual := _punctual_period(places, times, period)):
        return Grid(punctual, punctual, int(places[-1]) + 1, places if any_lost else None, other=other)
    drift = jitter - times[-1] / 500
    if ends is None and (drift > _MAX_STRAY * period or (any_lost and exact is None)) and _are_sampling_times(times):
        if drift > _MAX_STRAY * period or _pace_changes(times):
            return _uneven_grid(times)
    elif drift > max(200 * period, 3 * usual):
        if known_hz:
            raise IrregularTimeError("its pace changes along the recording")
        # Rough stamps are right only at their ticks, so the rows between those are spread evenly.
        spread = np.interp(places, places[ticks], times[ticks]) + _overhang(places, ticks) * period
        return replace(_uneven_grid(spread), doubt=doubt)
    length, in_bursts = int(places[-1]) + 1, ends is not None
    return Grid(period, jitter, length, places if any_lost else None, in_bursts, doubt=doubt, other=other)


def _line(places: np.ndarray, times: np.ndarray) -> tuple[float, float]:
    """Return the period of the straight line that fits the stamps best, and how far they stray from it."""
    period, start = np.polyfit(places, times, 1)
    return float(period), float(np.ptp(np.percentile(times - start - period * places, [1, 99])))


def _punctual_period(places: np.ndarray, times: np.ndarray, fitted: float) -> float | None:
    """Return the period of the line under all the stamps, if they only leave it for a while and catch up again.

    Such late stamps tilt the `fitted` line, and would pass for a change of pace.
    """
    rows = _thinned(np.arange(len(times)))

    def lateness(period: float) -> np.ndarray:
        delays = times[rows] - period * places[rows]
        return delays - delays.min()

    bounds, options = (fitted / 2, 2 * fitted), {"xatol": 1e-7 * fitted}
    period = float(scipy.optimize.minimize_scalar(lambda each: lateness(each).mean(), bounds=bounds, options=options).x)
    late = lateness(period)
    catches_up = max(late[0], late[-1]) < _CAUGHT_UP * late.max()  # after a change of pace, one end is the latest
    return period if catches_up and np.mean(late < period) > _PUNCTUAL_SHARE else None


def _grid_of(times: np.ndarray, lost: np.ndarray) -> Grid:
    """Return the grid on which `lost` samples are missing before each row."""
    places, rows = lost + np.arange(len(times)), _thinned(np.arange(len(times)))
    return Grid(*_line(places[rows], times[rows]), int(places[-1]) + 1, places if lost[-1] else None)


def _scatter_of_double_steps(times: np.ndarray, usual: float) -> float:
    """Return by how many rows the spacing of the steps of twice the usual length varies; infinity if they are few.

    75 Hz written to a hundredth of a second steps by 1, 1, 2, and so does 100 Hz that loses every fourth sample.
    """
    doubles = np.flatnonzero(np.rint(np.diff(times[:_FIT_ROWS]) / usual) == 2)
    return float(np.ptp(np.percentile(np.diff(doubles), [5, 95]))) if len(doubles) > 10 else np.inf


def _steps_evenly_within_bursts(times: np.ndarray, ends: np.ndarray, usual: float) -> bool:
    """Return whether the bursts could as well be spells of sampling, with nothing recorded between them."""
    steps = np.delete(np.diff(times), ends[:-1])
    return len(steps) > 0 and bool(np.mean(np.abs(steps / usual - 1) < 0.3) > 0.9)


def _overhang(places: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """Measure how far each row lies before the first tick or after the last."""
    return places - np.clip(places, places[ticks[0]], places[ticks[-1]])


def _are_sampling_times(times: np.ndarray) -> bool:
    """Tell times of sampling from times of arrival, which bunch up after each delay."""
    rows = _thinned(np.arange(len(times) - 1))
    steps = times[rows + 1] - times[rows]
    return bool(np.mean(steps <= np.median(steps) / 10) < 0.02)


def _pace_changes(times: np.ndarray) -> bool:
    steps = np.diff(times)
    steps = steps[steps <= _longest_step(steps)]
    paces = steps[: len(steps) // 200 * 200].reshape(-1, 200).mean(1)
    return len(paces) > 1 and bool(np.percentile(paces, 95) > 1.25 * np.percentile(paces, 5))


def _longest_step(steps: np.ndarray) -> float:
    return float(max(4 * np.percentile(steps, 98), 10 * np.median(steps)))


def _uneven_grid(times: np.ndarray) -> Grid:
    """Build a grid for uneven stamps, at their mean rate outside the gaps."""
    times = np.maximum.accumulate(times - times[0])
    steps = np.diff(times)
    longest = _longest_step(steps)
    period = float(steps[steps <= longest].mean())
    return Grid(period, period, round(times[-1] / period) + 1, None, uneven=times, longest_step=longest)


def _continuous(times: np.ndarray) -> np.ndarray:
    """Count the stamps from zero, fill empty ones with the one before, and undo garbled ones and overflows."""
    known = np.isfinite(times)
    if not known.any():
        raise IrregularTimeError("it is empty")
    if not known.all():
        times = times[np.maximum.accumulate(np.where(known, np.arange(len(times)), known.argmax()))]
    times = times - times[0]
    for fall in np.flatnonzero(times[2:-1] < times[1:-2])[:_MAX_REPAIRS] + 1:
        # One garbled stamp stands further from its neighbours than they do from each other.
        before, high, low, after = times[fall - 1 : fall + 3]
        if 0 <= low - before < high - low:
            times[fall] = before
        elif 0 <= after - high < high - low:
            times[fall + 1] = high
    for fall in np.flatnonzero(times[1:] < times[:-1] - _COUNTER_TURNS[0] / 2)[:_MAX_REPAIRS]:
        drop = times[fall] - times[fall + 1]
        times[fall + 1 :] += next((turn for turn in _COUNTER_TURNS if 0.98 * turn < drop < turn), 0)
    return times


def _thinned(rows: np.ndarray) -> np.ndarray:
    """Pick enough rows for a fit, at random so that no pattern in the stamps is hit or missed throughout."""
    return rows if len(rows) <= _FIT_ROWS else np.unique(np.random.default_rng(0).choice(rows, _FIT_ROWS))


def _exact_period(times: np.ndarray, usual: float) -> float | None:
    """Return the sampling period, or None unless the stamps are good enough to show a single lost sample."""
    rows = _thinned(np.arange(len(times) - 1))
    steps = (times[rows + 1] - times[rows]) / usual
    whole = np.rint(steps)
    if np.mean((abs(steps - whole) < 0.3) & (whole >= 1) | (steps > 10)) < 0.99:
        return None
    if _catches_up(steps[whole == 1]):
        return None
    return float(usual * steps[whole == 1].mean()) if (whole == 1).any() else usual


def _catches_up(steps: np.ndarray) -> bool:
    """Return whether the stamps run fast for a while, which shows that a jump before was lateness and no loss."""
    paces = steps[: len(steps) // _PACE_ROWS * _PACE_ROWS].reshape(-1, _PACE_ROWS).mean(1)
    return len(paces) > 1 and bool(paces.min() < _CATCHING_UP * np.percentile(paces, 75))


def _lost_by_exact_stamps(times: np.ndarray, period: float) -> np.ndarray:
    """Count the samples lost before each row. It works in place, since each copy of a day's column is 70 MB."""
    lost = np.zeros(len(times))
    np.subtract(times[1:], times[:-1], out=lost[1:])
    lost /= period
    np.rint(lost, out=lost)
    lost[1:] -= 1
    np.cumsum(lost, out=lost)
    # A late stamp is made up for by the next ones, and an early one by those before.
    for ahead in 2 ** np.arange(_CATCH_UP_SAMPLES.bit_length()):
        np.minimum(lost[:-ahead], lost[ahead:], out=lost[:-ahead])
    np.maximum.accumulate(np.clip(lost, 0, 2**50, out=lost), out=lost)
    return lost.astype(np.int64)


def _lost_by_rough_stamps(times: np.ndarray) -> np.ndarray:
    lost = np.zeros(len(times), np.int64)
    ticks = np.flatnonzero(times[1:] > times[:-1]) + 1
    marks = ticks[:: max(1, min(len(ticks) // 8, 200))]
    period = float(np.median(np.diff(times[marks]) / np.diff(marks))) if len(marks) > 1 else 0
    if period <= 0:
        return lost
    steps = np.diff(times)
    long_step = float(np.percentile(steps[_thinned(ticks) - 1], 90, method="lower"))
    suspect = (steps > 1.5 * long_step + period / 2)[ticks - 1]
    if long_step > 10 * period:  # where many rows share a stamp, a loss also shows as too few of them
        suspect[1:] |= np.diff(times[ticks]) - period * np.diff(ticks) > _LEAST_JUMP * long_step
    horizon, settled = max(_CATCH_UP_SAMPLES, round(3 * long_step / period)), 0
    # Stamps come late but never early, so the least delay on each side of a jump shows what was really lost.
    for jump in ticks[suspect]:
        before, after = np.arange(max(settled, jump - horizon), jump), np.arange(jump, min(len(times), jump + horizon))
        shift = (times[after] - period * after).min() - (times[before] - period * before).min()
        if shift <= max(_LEAST_JUMP * long_step, 1.5 * period):
            continue
        # Just before the end or a long gap, stamps that are only late have no time to catch up.
        following = steps[jump : jump + _CATCH_UP_SAMPLES // 2]
        if shift > 5 * long_step or (len(following) == _CATCH_UP_SAMPLES // 2 and following.max() <= 5 * long_step):
            lost[jump], settled = round(min(shift / period, 2**40)), jump
    return np.cumsum(lost, out=lost)
