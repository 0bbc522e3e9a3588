"""Chooses the column that times the rows, and keeps the reasons for and against each candidate."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from tinyml_smolk.errors import InputError, warn
from tinyml_smolk.recordings.clocks import ambiguity, timing
from tinyml_smolk.recordings.source import PREVIEW_ROWS, Column

MAX_CANDIDATES = 4
# Two clocks whose rates differ by more than this share disagree.
AGREEMENT = 0.1

# Any one of these makes a column clearly a clock.
_CLEAR = {
    "is the format's own clock": 8,
    "holds dates or clock times": 4,
    "holds Unix time": 4,
    "is named as a time": 4,
    "keeps pace with a clock": 4,
}
_POINTS = _CLEAR | {
    "agrees with the stated rate": 3,
    "steps evenly": 2,
    "changes on every row": 1,
    "counts rows, so it shows gaps but no rate": 0,
    "has no clear unit": -5,
    "states no unit, and disagrees with a clock that does": -6,
    "stands still for rows on end, as a packet or window number does": -2,
}
_TIME_WORD = re.compile(
    r"(date|unix|elapsed)?time(r|s|stamps?)?|ts|elapsed|epoch|unix|clock|zeit\w*|temps|tiempo|tempo"
)
_COUNTED = r"sample|row|seq|sequence|packet|package|pkt|window|frame|block|batch|chunk|segment"
_NUMBER = r"index|idx|number|num|no|nr|counter|count|cnt|id"
_COUNTER_NAME = re.compile(rf"({_COUNTED})?({_NUMBER})|n?seq|sequence|n|unnamed0|packet|package|window|frame|batch")


@dataclass
class Candidate:
    column: Column
    reasons: list[str] = field(default_factory=list)
    grid: timing.Grid | None = None
    rate_hz: float | None = None
    knows_unit: bool = False
    fault: str = ""  # why it cannot time the samples
    chosen: bool = False
    other_reading: str = ""  # both readings and the flags that choose them, where the stamps allow two

    @property
    def score(self) -> int:
        return 0 if self.fault else sum(_POINTS[reason] for reason in self.reasons)

    @property
    def is_clear(self) -> bool:
        return any(reason in _CLEAR for reason in self.reasons)

    def explained(self) -> list[str]:
        if self.fault:
            return [f"cannot time the samples: {self.fault}"]
        return [f"{reason} ({_POINTS[reason]:+})" for reason in self.reasons] or ["rises"]


def is_time_name(column: Column) -> bool:
    words = column.key_words
    terse = bool(words) and [word for word in words if word not in timing.SECONDS_IN] in ([], ["t"])
    return any(map(_TIME_WORD.fullmatch, column.words)) or (terse and rises(column))


def is_counter(column: Column) -> bool:
    """Tell whether a column numbers the rows. Such a column shows gaps, but says nothing of the rate."""
    steps = _steps(column.preview)
    return bool(len(steps) > 0 and np.mean(steps == 1) > 0.9) and not is_time_name(column)


def is_bookkeeping(column: Column) -> bool:
    """Tell whether a column numbers or times the rows, and so is not a signal."""
    if column.role or column.kind == "stamp" or is_time_name(column) or is_counter(column):
        return True
    return _has_counter_name(column) or (rises(column) and (not column.name or _is_unix_time(column)))


def rises(column: Column) -> bool:
    steps = _steps(column.preview)
    return bool(len(steps) > 3 and np.sum(steps > 0) > 2 and np.mean(steps < 0) < min(0.01, np.mean(steps > 0) / 10))


def _steps(values: np.ndarray) -> np.ndarray:
    return np.diff(values[np.isfinite(values)])


def _has_counter_name(column: Column) -> bool:
    name = "".join(column.key_words)
    return bool(_COUNTER_NAME.fullmatch(name)) and (name not in ("count", "cnt") or rises(column))


def _is_unix_time(column: Column) -> bool:
    known = column.preview[np.isfinite(column.preview)]
    return len(known) > 1 and known[-1] / max(known[0], 1) < 1.001 and timing.unix_unit(known[0]) is not None


def candidate_columns(columns: Sequence[Column]) -> list[Column]:
    """List the possible clocks that are worth reading in full.

    Among equals the earlier wins, and a device's clock precedes a computer's.
    """
    if declared := [column for column in columns if column.role == "clock"]:
        return declared
    if len(columns) < 2:
        return []
    numeric = [column for column in columns if column.kind == "number" and not column.role]
    rising = [column for column in numeric if rises(column) and not is_counter(column)]
    found = [column for column in rising if is_time_name(column)]
    first = [column for column in rising if len(numeric) > 1 and column is numeric[0]]
    found += [c for c in first if not _has_counter_name(c) or c.words == ["index"]]  # pandas calls any index so
    found += [column for column in reversed(columns) if column.kind == "stamp" and not column.role]
    found += [column for column in rising if _is_unix_time(column)]
    found += [column for column in rising if not column.name]
    found += [column for column in numeric if is_time_name(column)]
    found += [column for column in numeric if is_counter(column) and not np.any(_steps(column.preview) < 0)]
    return list({column.number: column for column in found}.values())[:MAX_CANDIDATES]


def weigh(column: Column, times: np.ndarray, known_hz: float | None) -> Candidate:
    candidate = Candidate(column)
    steps = _steps(times[:PREVIEW_ROWS])
    named = is_time_name(column) and column.words != ["epoch"]  # which may also number windows
    evidence = {
        "is the format's own clock": column.role == "clock",
        "holds dates or clock times": column.kind == "stamp",
        "holds Unix time": column.kind == "number" and _is_unix_time(column) and not named,
        "is named as a time": column.kind == "number" and named,
    }
    candidate.reasons = [reason for reason, holds in evidence.items() if holds]
    first = float(times[np.isfinite(times).argmax()]) if len(times) else math.nan
    unit = timing.known_unit(column) or (timing.unix_unit(first) if _is_unix_time(column) else None)
    try:
        grid = timing.fit_grid(times, unit, known_hz)
    except timing.IrregularTimeError as error:
        candidate.fault = str(error)
        return candidate
    candidate.grid, candidate.knows_unit = grid, unit is not None
    if is_counter(column) and not candidate.is_clear:
        candidate.reasons.append("counts rows, so it shows gaps but no rate")
        return candidate
    unit = timing.seconds_per_unit(column, first, grid.period)
    if unit:
        is_guess = not candidate.knows_unit
        (grid, unit), candidate.other_reading = ambiguity.settle(grid, unit, is_guess, known_hz)
    candidate.grid, candidate.rate_hz = grid, timing.tidy_rate(grid, unit) if unit else None
    if grid.uneven is not None and unit and candidate.rate_hz:
        candidate.grid = replace(grid, period=1 / (candidate.rate_hz * unit))
    moving = bool(len(steps) > 0 and np.mean(steps > 0) > 0.9)
    evidence = {
        "agrees with the stated rate": _agree(candidate.rate_hz, known_hz),
        "steps evenly": grid.jitter < grid.period / 2,
        "changes on every row": moving,
        "has no clear unit": unit is None,
        "stands still for rows on end, as a packet or window number does": _stands_still(column, steps),
    }
    candidate.reasons += [reason for reason, holds in evidence.items() if holds]
    return candidate


def _stands_still(column: Column, steps: np.ndarray) -> bool:
    return column.kind == "number" and 2 * int(np.count_nonzero(steps)) < len(steps) and not _is_unix_time(column)


def _agree(first_hz: float | None, second_hz: float | None) -> bool:
    return bool(first_hz and second_hz and math.isclose(first_hz, second_hz, rel_tol=AGREEMENT))


def choose(path: Path, candidates: Sequence[Candidate], known_hz: float | None) -> Candidate | None:
    """Mark as chosen, and return, the best-scoring of the clear clocks, or else of the rest."""
    clocks = [each for each in candidates if each.is_clear and each.rate_hz]
    for each in candidates:
        if not each.is_clear and any(_agree(each.rate_hz, clock.rate_hz) for clock in clocks):
            each.reasons.append("keeps pace with a clock")
        certain = [clock.rate_hz for clock in clocks if clock.knows_unit]
        if each.rate_hz and certain and not any(_agree(each.rate_hz, rate) for rate in certain):
            each.reasons.append("states no unit, and disagrees with a clock that does")
    usable = [each for each in candidates if each.grid]
    if broken := next((each for each in candidates if each.fault and (each.is_clear or not usable)), None):
        if not clocks:  # a doubtful column may not stand in for a broken clock
            _without_clock(path, broken, known_hz)
            return None
        if broken is candidates[0]:
            warn(f"Column {broken.column} of {path} cannot time the samples: {broken.fault}. Another is used.")
    if not usable:
        return None
    best = max(usable, key=lambda each: (bool(each.is_clear and each.rate_hz), bool(each.rate_hz), each.score))
    rivals = [each for each in usable if each.rate_hz and not _agree(each.rate_hz, best.rate_hz)]
    rivals = [each for each in rivals if each.is_clear == best.is_clear]
    doubtful = not best.is_clear and any(reason.startswith("stands still") for reason in best.reasons)
    if known_hz:
        if best.rate_hz and not best.is_clear and (doubtful or rivals) and not _agree(best.rate_hz, known_hz):
            return None
    elif rivals:
        claims = " and ".join(f"{each.rate_hz:g} Hz by column {each.column}" for each in (best, *rivals))
        if not best.is_clear:
            raise InputError(f"{path} has {claims}, and neither is clearly a clock.", "Choose with --rate HZ.")
        warn(f"{path} has {claims}. The first is used; --rate chooses another.")
    elif doubtful and best.rate_hz:
        warn(f"Column {best.column} of {path} is taken for time, but may count packets. If it does, give --rate.")
    best.chosen = True
    return best


def _without_clock(path: Path, broken: Candidate, known_hz: float | None) -> None:
    cause = f"Column {broken.column} of {path} cannot time the samples: {broken.fault}."
    if known_hz is None:
        raise InputError(cause, "Repair or split the file, or give --rate to take the rows as evenly spaced.")
    warn(f"{cause} The rows are taken as evenly spaced.")
