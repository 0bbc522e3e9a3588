"""Converts dates and clock times to seconds."""

import datetime
import functools
import re
import warnings
from collections.abc import Sequence

import numpy as np
from dateutil import parser

_SECONDS = r"(\d\d?(?:[.,]\d+|:\d{3})?)"
# Each splits a stamp into what changes once a minute, the seconds, and a suffix such as PM or a zone.
_WITH_HOURS = re.compile(rf"((?:.*?[ T_])??\d+:\d\d):{_SECONDS}((?:\s*[A-Za-z+-].*?)?)")
_DOTTED = re.compile(r"((?:.*[ T_])?\d\d?\.\d\d)\.(\d\d(?:[.,]\d+)?)()")
_NO_HOURS = re.compile(r"(\d+):(\d\d[.,]\d+)()")
_NO_SECONDS = re.compile(r"((?:.*?[ T_])??\d+:\d\d)()((?:\s*[A-Za-z+-].*?)?)")
_MINUTE = re.compile(r"(?:(.*?)[ T_]+)??(?:(\d+)[:.])?(\d+)")
_MAX_LENGTH = 64
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_DAY = 86_400


def _match(cell: str) -> re.Match[str] | None:
    if len(cell) > _MAX_LENGTH:
        return None
    cell = cell.strip("[]' ")
    match = _WITH_HOURS.fullmatch(cell) or _DOTTED.fullmatch(cell)
    return match or _NO_HOURS.fullmatch(cell) or _NO_SECONDS.fullmatch(cell)


def is_stamp(cell: str) -> bool:
    match = _match(cell)
    return match is not None and bool(_minute_readings(match[1], match[3]))


def _seconds_fields(cells: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Read the seconds of the cells shaped like the longest, and tell if all else in each equals the cell before."""
    model, alike = max(cells, key=len, default=""), np.zeros(len(cells), bool)
    match = _match(model)
    if match is None or not re.match(r"\d\d", match[2]):
        return np.zeros(len(cells)), alike
    start = model.index(match.string) + match.start(2)
    places = [start + offset for offset, character in enumerate(match[2]) if character.isdigit()]
    characters = np.array(cells, f"U{len(model)}").view(np.uint32).reshape(len(cells), -1)
    digits, others = characters[:, places] - ord("0"), np.delete(characters, places, axis=1)
    shaped = (digits < 10).all(1) & (characters[:, -1] != 0)
    alike[1:] = shaped[1:] & shaped[:-1] & (others[1:] == others[:-1]).all(1)
    return np.where(shaped, digits @ 10.0 ** (1 - np.arange(len(places))), 0), alike


class StampReader:
    """Reads one column piece by piece, carrying the clock over midnight."""

    def __init__(self) -> None:
        self._minute: tuple[str, str] | None = None
        self._readings: tuple[float, ...] = ()
        self._start = 0.0

    def __call__(self, cells: Sequence[str]) -> np.ndarray:
        """Convert each cell to seconds, or to NaN where it is not a time."""
        within, alike = _seconds_fields(cells)
        # Only a row that differs from the one before in more than its seconds is parsed in full.
        parsed = np.flatnonzero(~alike)
        minutes = np.array([self.seconds(cells[row]) for row in parsed.tolist()], np.float64) - within[parsed]
        return minutes[np.cumsum(~alike) - 1] + within

    def seconds(self, cell: str) -> float:
        if not (match := _match(cell)):
            return np.nan
        minute, seconds, suffix = match.groups()
        if (minute, suffix) != self._minute:
            if not (readings := _minute_readings(minute, suffix)):
                return np.nan
            self._start = self._nearest(readings) if self._readings else readings[0]
            self._minute, self._readings = (minute, suffix), readings
        return self._start + float(seconds.replace(",", ".").replace(":", ".") or 0)

    def _nearest(self, readings: tuple[float, ...]) -> float:
        """Choose the reading of a date such as 01/02 that is nearest to the last stamp.

        Only the step between stamps matters, so the shortest is right.
        """
        step = min((new - old for new, old in zip(readings, self._readings, strict=True)), key=abs)
        if readings[0] < 1000 * _DAY:  # no date: the clock may have come round, on 24 hours, 12, or minutes alone
            step += next((turn for turn in (3600, _DAY // 2, _DAY) if 0 < step + turn <= turn // 12), 0)
        return self._start + step


@functools.lru_cache(maxsize=4096)
def _minute_readings(minute: str, suffix: str) -> tuple[float, ...]:
    """Return the seconds at a minute's start, with its date read month first and day first.

    The result is empty if the text is not a time.
    """
    if not (match := _MINUTE.fullmatch(minute)):
        return ()
    date, hours, minutes = match.groups()
    if not date and not suffix:
        return (int(hours or 0) * 3600.0 + int(minutes) * 60,) * 2
    text = f"{date or '1970-01-01'} {hours}:{minutes}:00 {suffix}"
    try:
        with warnings.catch_warnings(action="ignore"):  # a zone's name that it does not know changes no difference
            moments = [parser.parse(text, dayfirst=first and not re.match(r"\d{4}", text)) for first in (False, True)]
        return tuple(
            (moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - _EPOCH).total_seconds() for moment in moments
        )
    except (ValueError, OverflowError):
        return ()
