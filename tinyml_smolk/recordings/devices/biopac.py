"""Text exports of BIOPAC AcqKnowledge and Student Lab."""

import re
from collections.abc import Sequence
from pathlib import Path

from tinyml_smolk.recordings.cells import is_number
from tinyml_smolk.recordings.source import Source
from tinyml_smolk.recordings.tables import layout_below, table_source
from tinyml_smolk.recordings.timing import SECONDS_IN

_INTERVAL = re.compile(r"\W*(\d+(?:[.,]\d+)?(?:e-?\d+)?) *(\w+)/sample", re.I)
_CHANNELS = re.compile(r"\W*(\d+) channels?\W*", re.I)
_SEPARATOR = re.compile(r"\s*[\t,;]\s*| +")


def read(path: Path, lines: Sequence[str]) -> Source | None:
    """The interval, the number of channels, a name and a unit for each, a row of CH1, CH2, and one of sample counts."""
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
    header = next((row for row in range(header, len(lines)) if lines[row].strip("\t,; ")), len(lines))
    if not seconds or header + 2 >= len(lines):
        return None
    names, counts = ([c.strip('"') for c in _SEPARATOR.split(line) if c] for line in lines[header : header + 2])
    if not count <= len(names) <= count + 1 or any(map(is_number, names)):
        return None
    counts = [cell for cell in counts if cell != "samples"]
    counted = len(counts) == count and all(cell.isdecimal() for cell in counts) and max(map(int, counts)) > 1
    layout = layout_below(path, lines, header + 1 + counted, names)
    source = table_source(path, lines, layout, round(1 / seconds, 6), "BIOPAC text export")
    timed = len(names) - count
    if timed:  # it is the row number times the interval, rounded, so the interval says more
        source.describe(1, role="bookkeeping")
    for column, name, unit in zip(source.columns[timed:], described[::2], described[1::2], strict=False):
        source.describe(column.number, alias=name, unit=unit)
    return source
