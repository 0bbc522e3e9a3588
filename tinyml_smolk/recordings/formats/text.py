"""Reads text in no named format: plain tables and serial-monitor logs."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tinyml_smolk.errors import InputError
from tinyml_smolk.recordings.clocks.clock import is_bookkeeping
from tinyml_smolk.recordings.formats.cells import any_number, decimal_mark, is_number, to_number
from tinyml_smolk.recordings.formats.decoding import text_blocks
from tinyml_smolk.recordings.formats.layout import Layout
from tinyml_smolk.recordings.formats.preamble import stated_rate
from tinyml_smolk.recordings.formats.tables import require_layout, starts_apart, table_source
from tinyml_smolk.recordings.source import PREVIEW_ROWS, Column, Source, require_few_samples

# More cells than this in a line, and the lines are channels.
MAX_COLUMNS = 300


def open_text(path: Path, lines: Sequence[str]) -> Source:
    if lines and len(re.findall(r"[\s,;]+", lines[-1][: 100 * MAX_COLUMNS])) > MAX_COLUMNS:
        return _open_wide(path)
    layout = require_layout(path, lines)
    rate_hz = stated_rate(lines[: layout.first_row])
    if not any(layout.names) and len(layout.kinds) > 1 and not layout.hexadecimal:
        layout = _with_numbers_for_names(layout, lines)
    title = "serial-monitor log" if layout.stamped or layout.keys else "plain table"
    return table_source(path, lines, layout, rate_hz, title)


def _with_numbers_for_names(layout: Layout, lines: Sequence[str]) -> Layout:
    """Take a first row of wavelengths or channel numbers as the header.

    They must stand beside the name of a time or a count, or be unlike all below them.
    """
    width = len(layout.kinds)
    used = [place for place, kind in enumerate(layout.kinds) if kind != "empty"]
    above = [place for place in range(layout.first_row) if not layout.is_blank(lines[place])]
    for start in (*above[-1:], layout.first_row):
        names, *rows = ((layout.split(line) + [""] * width)[:width] for line in lines[start : start + 100])
        words = [names[place] for place in used if not is_number(names[place])]
        if len({names[place] for place in used}) < max(2, len(used)):
            continue
        if words:
            is_header = is_bookkeeping(Column(0, words[0])) or 1 < len(words) < len(used)
        else:
            columns = ([any_number(row[place]) for row in (names, *rows)] for place in used)
            is_header = all(starts_apart(np.array(column, np.float64)) for column in columns)
        if is_header:
            # A name such as 2 would hide the column that --column 2 counts to.
            kept = ("" if name.isdecimal() and int(name) <= width else name for name in names)
            return replace(layout, names=tuple(kept), first_row=start + 1)
    return layout


def _open_wide(path: Path) -> Source:
    """Open a file in which each line is a channel, perhaps after its name."""
    columns: list[Column] = []
    arrays: list[np.ndarray] = []
    for line in (line.strip().strip("[]") for block in text_blocks(path) for line in block.split("\n")):
        layout = Layout(next((mark for mark in "\t;," if mark in line), " "))
        cells = layout.split(line)
        if len(cells) <= MAX_COLUMNS:
            continue
        name = "" if is_number(cells[0]) else cells.pop(0)
        decimal = decimal_mark(cells[:PREVIEW_ROWS]) or "."
        values = [to_number(cell, decimal) for cell in cells]
        if None in values or len(columns) == MAX_COLUMNS:
            raise InputError(
                f"{path} has lines of {len(cells):,} cells that are not channels.", "Write one sample a row."
            )
        arrays.append(np.array(values, np.float64))
        columns.append(Column(len(arrays), name, preview=arrays[-1][:PREVIEW_ROWS], rows=len(values)))
        require_few_samples(path, sum(map(len, arrays)))
    return Source(
        columns,
        lambda chosen: [arrays[column.number - 1] for column in chosen],
        "table with a channel on each line",
        notes=["Each line is read as a column."],
    )
