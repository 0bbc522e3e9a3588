"""Reads Empatica E4 files, which open with a row of start times and a row of rates."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tinyml_smolk.recordings.formats.cells import any_number
from tinyml_smolk.recordings.formats.layout import cell_kind, find_layout
from tinyml_smolk.recordings.formats.tables import require_layout, table_source
from tinyml_smolk.recordings.source import Source

_RATES = {"BVP": 64, "ACC": 32, "EDA": 4, "TEMP": 4, "HR": 1}
_USUAL_RATES = (*_RATES.values(), 25, 50, 100, 125, 128, 200, 250, 256, 500, 512, 1000, 1024)
_HEAD_LINES = 60


def read(path: Path, lines: Sequence[str]) -> Source | None:
    head = find_layout(lines[:_HEAD_LINES])
    if head is None or head.keys or head.stamped:
        return None
    rows = ((place, head.split(line)) for place, line in enumerate(lines[:_HEAD_LINES]))
    valued = [(place, row) for place, row in rows if cell_kind(row[0]) in ("number", "stamp")]
    if len(valued) < 3 or any(len(set(filter(None, row))) > 1 for _, row in valued[:2]):
        return None
    start, rate, *samples = (any_number(row[0]) for _, row in valued[:22])
    if not (start is None or 1e9 < start < 5e9) or not rate or not 0 < rate <= 1024 or None in samples:
        return None
    values = np.array(samples, np.float64)
    if values[0] > 1e8 or not _is_a_rate(path, rate, [row[0] for _, row in valued[1:22]], values):
        return None
    layout = require_layout(path, lines)
    names = (path.stem,) if len(layout.kinds) == 1 else ("",) * len(layout.kinds)
    return table_source(path, lines, replace(layout, names=names, first_row=valued[1][0] + 1), rate, "Empatica E4")


def _is_a_rate(path: Path, rate: float, cells: Sequence[str], samples: np.ndarray) -> bool:
    """Tell whether the second row is a rate. Other loggers write a start time and then samples."""
    named = any(rate == usual and name in path.stem.upper() for name, usual in _RATES.items())
    padded = [bool(re.search(r"[.,]0{3,}$", cell)) for cell in cells]
    apart = abs(rate - samples[0]) > 3 * np.abs(np.diff(samples)).max(initial=0)
    among_fractions = rate == _RATES["BVP"] and np.mean(samples % 1 != 0) > 0.5
    return bool(named or (padded[0] and not all(padded)) or (rate in _USUAL_RATES and apart) or among_fractions)
