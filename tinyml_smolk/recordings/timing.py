"""From a time column to a rate, and to each row's place on an even grid."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tinyml_smolk.recordings.source import Column

# Narrower than the factor of 1,000 between units, so at most one unit gives a rate in this range.
PLAUSIBLE_HZ = (8, 4000)

_UNITS = {
    1.0: ("s", "sec", "secs", "second", "seconds", "sek", "sekunden"),
    1e-3: ("ms", "msec", "millis", "millisecond", "milliseconds"),
    1e-6: ("us", "usec", "micros", "microsecond", "microseconds"),
    1e-9: ("ns", "nanos", "nanosecond", "nanoseconds"),
    60.0: ("min", "mins", "minute", "minutes"),
    3600.0: ("h", "hour", "hours"),
}
_SECONDS_IN = {name: seconds for seconds, names in _UNITS.items() for name in names}
_TIME_WORD = re.compile(
    r"(date|unix|elapsed)?time(r|s|stamps?)?|ts|elapsed|epoch|unix|clock|zeit\w*|temps|tiempo|tempo"
)
_COUNTER_NAME = re.compile(r"(sample|row|seq|sequence)?(index|idx|number|num|no|nr|counter)|seq|sequence|n|id|unnamed0")
_REACH = 250  # samples within which a late stamp is expected to be made up for
_LEAST_JUMP = 0.6  # a jump under this share of the stamps' usual step may be jitter
_FIT_ROWS = 100_000
_MAX_REPAIRS = 10_000
_COUNTER_TURNS = (2**16, 2**32)
_SPREADSHEET_DAYS = (25_569, 73_050)  # 1970 to 2100


class IrregularTimeError(ValueError):
    """The stamps cannot belong to evenly spaced samples."""


@dataclass(frozen=True)
class Grid:
    period: float  # in the time column's unit
    jitter: float  # how far the stamps stray from the grid, in that unit
    length: int
    places: np.ndarray | None  # each row's place among the samples; None if no row is missing


def is_time_name(column: Column) -> bool:
    words = column.words
    terse = bool(words) and [word for word in words if word not in _SECONDS_IN] in ([], ["t"])
    return any(map(_TIME_WORD.fullmatch, words)) or (terse and _rises(column))


def is_counter(column: Column) -> bool:
    """A row number: it shows gaps, but says nothing of the rate."""
    steps = np.diff(column.preview[np.isfinite(column.preview)])
    counts = len(steps) > 0 and np.mean(steps == 1) > 0.9
    return bool(counts) and not is_time_name(column)


def is_bookkeeping(column: Column) -> bool:
    """A column that numbers or times the rows, and so is not a signal."""
    named = is_time_name(column) or _COUNTER_NAME.fullmatch("".join(column.words))
    return column.kind == "stamp" or bool(named) or is_counter(column) or (not column.name and _rises(column))


def _rises(column: Column) -> bool:
    steps = np.diff(column.preview[np.isfinite(column.preview)])
    return len(steps) > 3 and np.mean(steps < 0) < min(0.01, np.mean(steps > 0) / 10) and np.sum(steps > 0) > 2


def find_time_column(columns: Sequence[Column]) -> Column | None:
    """The column that best times the rows: a device's own clock comes before the computer's."""
    if len(columns) < 2:
        return None
    numeric = [column for column in columns if column.kind == "number"]
    named = [column for column in numeric if is_time_name(column)]
    choices = (
        [column for column in named if _rises(column)]
        + [column for column in numeric[:1] if len(numeric) > 1 and _rises(column) and not is_counter(column)]
        + [column for column in reversed(columns) if column.kind == "stamp"]
        + [column for column in numeric if not column.name and _rises(column) and not is_counter(column)]
        + named
        + [column for column in numeric if is_counter(column) and not np.any(np.diff(column.preview) < 0)]
    )
    return choices[0] if choices else None


def stated_unit(column: Column) -> float | None:
    """In seconds."""
    return next((_SECONDS_IN[unit] for unit in column.possible_units + column.words if unit in _SECONDS_IN), None)


def seconds_per_unit(column: Column, first: float, period: float) -> float | None:
    """What one step of the column is worth, by its name or else by the only unit that gives a plausible rate."""
    if column.kind == "stamp":
        return 1.0
    if stated := stated_unit(column):
        return stated
    for unit in (1.0, 1e-3, 1e-6, 1e-9):
        if 1e9 < first * unit < 3e9 and PLAUSIBLE_HZ[0] <= 1 / (period * unit) <= PLAUSIBLE_HZ[1]:
            return unit  # Unix time
    if abs(period - 1) < 0.01:
        return None  # row numbers, or milliseconds at 1,000 Hz
    units = [1.0, 1e-3, 1e-6, 1e-9] + [86_400.0] * bool(_SPREADSHEET_DAYS[0] < first < _SPREADSHEET_DAYS[1])
    return next((unit for unit in units if PLAUSIBLE_HZ[0] <= 1 / (period * unit) <= PLAUSIBLE_HZ[1]), None)


def tidy_rate(grid: Grid, unit: float) -> float:
    """The roundest rate that the stamps cannot tell from the measured one."""
    rate = 1 / (grid.period * unit)
    doubt = rate * max(grid.jitter / grid.period, 0.01) / grid.length
    return next(
        (round(rate, digits) for digits in range(5) if abs(round(rate, digits) - rate) <= doubt), round(rate, 5)
    )


def fit_grid(times: np.ndarray) -> Grid:
    """Place rows by their stamps. Late, rounded and repeated stamps move nothing; only a lasting jump is a gap."""
    times = _continuous(times)
    # A repeated stamp is right for the first row that carries it.
    ticks = _thinned(np.flatnonzero(times[1:] > times[:-1])) + 1
    if len(ticks) < max(1, min(3, len(times) - 1)):
        raise IrregularTimeError("it hardly changes")
    usual = float(np.median(times[ticks] - times[ticks - 1]))
    backwards = np.diff(times) < -5 * usual
    if backwards.any():
        raise IrregularTimeError(f"it goes back at sample {backwards.argmax() + 2:,}")
    period = _exact_period(times, usual)
    places = _lost_by_rough_stamps(times) if period is None else _lost_by_exact_stamps(times, period)
    any_lost = bool(places[-1])
    places += np.arange(len(times))
    if len(ticks) < 2:
        ticks = np.arange(len(times))
    period, start = np.polyfit(places[ticks], times[ticks], 1)
    jitter = float(np.ptp(np.percentile(times[ticks] - start - period * places[ticks], [1, 99])))
    if period <= 0 or jitter > max(200 * period, 3 * usual) + times[-1] / 500:
        raise IrregularTimeError("its pace changes along the recording")
    return Grid(float(period), jitter, int(places[-1]) + 1, places if any_lost else None)


def _continuous(times: np.ndarray) -> np.ndarray:
    """From zero, with empty stamps repeating the one before, and garbled stamps and overflows undone."""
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
    """Enough rows for a fit, picked at random so that no pattern in the stamps is hit or missed throughout."""
    return rows if len(rows) <= _FIT_ROWS else np.unique(np.random.default_rng(0).choice(rows, _FIT_ROWS))


def _exact_period(times: np.ndarray, usual: float) -> float | None:
    """None unless the stamps are good enough to show a single lost sample."""
    rows = _thinned(np.arange(len(times) - 1))
    steps = (times[rows + 1] - times[rows]) / usual
    whole = np.rint(steps)
    if np.mean((abs(steps - whole) < 0.3) & (whole >= 1) | (steps > 10)) < 0.99:
        return None
    # 75 Hz written to a hundredth of a second steps by 1, 1, 2, and has lost nothing.
    doubles = np.flatnonzero(np.rint(np.diff(times[:_FIT_ROWS]) / usual) == 2)
    if len(doubles) > 10 and np.ptp(np.percentile(np.diff(doubles), [5, 95])) <= 1:
        return None
    return float(usual * steps[whole == 1].mean()) if (whole == 1).any() else usual


def _lost_by_exact_stamps(times: np.ndarray, period: float) -> np.ndarray:
    """Samples lost before each row. Worked in place, since each copy of a day's column is 70 MB."""
    lost = np.zeros(len(times))
    np.subtract(times[1:], times[:-1], out=lost[1:])
    lost /= period
    np.rint(lost, out=lost)
    lost[1:] -= 1
    np.cumsum(lost, out=lost)
    # A late stamp is made up for by the next ones, and an early one by those before.
    for ahead in 2 ** np.arange(_REACH.bit_length()):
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
    reach, settled = max(_REACH, round(3 * long_step / period)), 0
    # Stamps come late but never early, so the least delay on each side of a jump shows what was really lost.
    for jump in ticks[suspect]:
        before, after = np.arange(max(settled, jump - reach), jump), np.arange(jump, min(len(times), jump + reach))
        shift = (times[after] - period * after).min() - (times[before] - period * before).min()
        if shift <= max(_LEAST_JUMP * long_step, 1.5 * period):
            continue
        # Just before the end or a long gap, stamps that are only late have no time to catch up.
        following = steps[jump : jump + _REACH // 2]
        if shift > 5 * long_step or (len(following) == _REACH // 2 and following.max() <= 5 * long_step):
            lost[jump], settled = round(min(shift / period, 2**40)), jump
    return np.cumsum(lost, out=lost)
