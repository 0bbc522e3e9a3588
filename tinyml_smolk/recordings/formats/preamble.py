"""Finds the rate that the lines above a plain table state."""

import re
from collections.abc import Sequence

from tinyml_smolk.recordings.clocks.timing import SECONDS_IN
from tinyml_smolk.recordings.formats.cells import any_number

_RATE = re.compile(
    r"(?<![a-z])(?:sampl\w*[ _-]?(?:rate|freq\w*)|rate_hz|s?freq_hz|srate|sfreq|fs|abtastrate|sampled at|^\W*rate)"
    r"(?:[ _]*[(\[]?(k?)hz[)\]]?)?[\s\"':=,;]*(\d+(?:[.,]\d+)*)\s*(k?)",
    re.I,
)
_INTERVAL = re.compile(
    r"(?:sampl\w*[ _-]?(?:interval|period)|^\W*interval)[\s\"':=,;]*(\d+(?:[.,]\d+)?)\s*([a-z]+)", re.I
)


def stated_rate(titles: Sequence[str]) -> float | None:
    """Return the rate that the lines state, or None if they state none or several."""
    rates = set()
    for kilo_before, number, kilo_after in (found for title in titles for found in _RATE.findall(title)):
        rate = any_number(number)
        if rate and re.fullmatch(r"[1-9],000", number):
            rate *= 1000
        if rate:
            rates.add(rate * (1000 if kilo_before or kilo_after else 1))
    intervals = (found for title in titles for found in _INTERVAL.findall(title))
    seconds = {(any_number(number) or 0) * SECONDS_IN.get(unit.lower(), 0) for number, unit in intervals}
    rates = rates or {round(1 / interval, 6) for interval in seconds if interval}
    return rates.pop() if len(rates) == 1 else None
