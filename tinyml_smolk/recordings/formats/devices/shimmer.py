"""Reads exports of Shimmer's Consensys: a row of names, perhaps one of CAL or RAW, and one of units."""

import re
from collections.abc import Sequence
from pathlib import Path

from tinyml_smolk.recordings.formats.cells import is_number
from tinyml_smolk.recordings.formats.layout import Layout
from tinyml_smolk.recordings.formats.tables import layout_below, table_source
from tinyml_smolk.recordings.source import Source

_TIME = re.compile(r"time_?stamp", re.I)
_CALIBRATION = re.compile(r"(?<![a-z])(UN)?CAL(?![a-z])")


def read(path: Path, lines: Sequence[str]) -> Source | None:
    place = next((place for place, line in enumerate(lines[:6]) if _TIME.search(line)), None)
    if place is None or not any(map(_CALIBRATION.search, lines[place : place + 2])):
        return None
    splitter = Layout(max("\t;,", key=lines[place].count))
    rows = [splitter.split(line) for line in lines[place : place + 4]]
    worded = next((count for count, row in enumerate(rows) if any(map(is_number, row))), 0)
    if worded < 2:
        return None
    layout = layout_below(path, lines, place + worded, rows[0])
    source = table_source(path, lines, layout, None, "Shimmer export")
    for column, unit in zip(source.columns, rows[worded - 1], strict=False):
        source.describe(column.number, unit="" if unit == "no_units" else unit)
        if _TIME.search(column.name):
            source.describe(column.number, alias="time")
        elif re.search(r"PPG_?to_?HR|IBI|Status|Range|Event", column.name, re.I):
            source.describe(column.number, role="bookkeeping")
    # A device may itself be called PPG or ECG, which then stands in every name.
    pulses = [c for c in source.columns if re.search(r"PPG_A\d+_(UN)?CAL$", c.name)]
    if len(pulses) == 1:
        source.describe(pulses[0].number, alias="PPG")
    return source
