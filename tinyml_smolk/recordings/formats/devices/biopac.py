"""Reads text exports of BIOPAC AcqKnowledge and Student Lab."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from tinyml_smolk.errors import SmolkWarning
from tinyml_smolk.recordings.clocks.timing import SECONDS_IN
from tinyml_smolk.recordings.formats.layout import Layout
from tinyml_smolk.recordings.formats.tables import layout_below, table_source
from tinyml_smolk.recordings.source import Source

_INTERVAL = re.compile(r"\W*(\d+(?:[.,]\d+)?(?:e-?\d+)?) *(\w+)/sample", re.I)
_CHANNELS = re.compile(r"\W*(\d+) channels?\W*", re.I)
_CHANNEL = re.compile(r"\bCH\d+\b", re.I)
_COUNT = re.compile(r"[1-9]\d+( samples)?")


def read(path: Path, lines: Sequence[str]) -> Source | None:
    """Open the file if it has BIOPAC's header.

    That is the interval, the number of channels, a name and a unit for each, a row of CH1, CH2, and one of sample
    counts.
    """
    place = next((place for place, line in enumerate(lines[:20]) if _INTERVAL.match(line)), None)
    if place is None or place + 1 == len(lines):
        return None
    interval, channels = _INTERVAL.match(lines[place]), _CHANNELS.fullmatch(lines[place + 1])
    if not interval or not channels:
        return None
    count = int(channels[1])
    seconds = float(interval[1].replace(",", ".")) * SECONDS_IN.get(interval[2].lower(), 0)
    header = place + 2 + 2 * count
    described = [line.strip('\t,;" ') for line in lines[place + 2 : header]]
    named = (row for row, line in enumerate(lines[: header + 10]) if len(_CHANNEL.findall(line)) == count)
    header = next((row for row in named if row >= header), len(lines))
    if not seconds or header + 5 > len(lines):
        return None
    splitter = Layout(next((mark for mark in "\t;, " if mark in lines[header].strip(" ")), ""))
    names, *rows = (splitter.split(line) for line in lines[header : header + 5])
    places = [place for place, name in enumerate(names) if _CHANNEL.fullmatch(name)]
    counted = [any(_COUNT.fullmatch(row[p]) for p in places if p < len(row)) for row in rows]
    # Where the samples are whole numbers too, the first row is left to the check that every table gets.
    first_row = header + 1 + (counted.index(True) + 1 if sum(counted) == 1 and not counted[-1] else 0)
    numbers = [int(names[place][2:]) for place in places]
    if numbers != sorted(numbers):
        message = f"The channels of {path} are out of order; the names above them are taken from left to right."
        warnings.warn(message, SmolkWarning, stacklevel=2)
    layout = layout_below(path, lines, first_row, names)
    source = table_source(path, lines, layout, round(1 / seconds, 6), "BIOPAC text export")
    signals = [column for column in source.columns if column.number - 1 in places]
    for column in source.columns:
        if column.name.lower() in SECONDS_IN:  # the row number times the interval, rounded, so it says less
            source.describe(column.number, role="bookkeeping")
    for column, name, unit in zip(signals, described[::2], described[1::2], strict=False):
        source.describe(column.number, alias=name, unit=unit)
    return source
