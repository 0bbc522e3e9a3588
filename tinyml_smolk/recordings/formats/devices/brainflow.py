"""Reads BrainFlow's files: no header, six decimals in every cell, a packet number first and Unix time near the end."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tinyml_smolk.recordings.clocks.clock import rises
from tinyml_smolk.recordings.clocks.timing import unix_unit
from tinyml_smolk.recordings.formats.tables import require_layout, table_source
from tinyml_smolk.recordings.source import Source

_ROW = re.compile(r"\d+\.0{6}([\t,]-?\d+\.\d{6}){2,}")


def read(path: Path, lines: Sequence[str]) -> Source | None:
    if len(lines) < 10 or not all(map(_ROW.fullmatch, lines[:10])):
        return None
    source = table_source(path, lines, require_layout(path, lines), None, "BrainFlow")
    clocks = [c for c in source.columns[1:] if rises(c) and unix_unit(c.preview[0]) == 1]
    if not clocks:
        return None
    source.describe(clocks[0].number, alias="timestamp", unit="s", role="clock")
    # Packet numbers climb and wrap. A signal, in a file that only looks alike, falls about as often as it rises.
    steps = np.diff(source.columns[0].preview)
    if np.sum(steps < 0) <= np.sum(steps > 0) / 5:
        source.describe(1, alias="packet number", role="bookkeeping")
    for column in source.columns[clocks[0].number :]:
        if np.mean(column.preview == 0) > 0.9:
            source.describe(column.number, alias="marker", role="bookkeeping")
    return source
