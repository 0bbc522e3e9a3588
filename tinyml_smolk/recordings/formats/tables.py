"""Opens a text table of known layout as a Source, for the general reader and those of named formats."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.progress import track
from tinyml_smolk.recordings.clocks.clock import candidate_columns
from tinyml_smolk.recordings.formats.cells import to_number
from tinyml_smolk.recordings.formats.decoding import BLOCK_CHARACTERS, estimated_lines, text_blocks
from tinyml_smolk.recordings.formats.layout import Layout, find_layout
from tinyml_smolk.recordings.formats.rows import RowReader
from tinyml_smolk.recordings.source import PREVIEW_ROWS, Column, Source, require_few_samples


def require_layout(path: Path, lines: Sequence[str]) -> Layout:
    layout = find_layout(lines)
    if layout is None:
        what = "no column of numbers" if any(map(str.strip, lines)) else "nothing"
        raise InputError(f"{path} holds {what}.", "Give a recording with one sample a row.")
    return layout


def layout_below(path: Path, lines: Sequence[str], first_row: int, names: Sequence[str]) -> Layout:
    """Find the layout of rows whose start and names a format's own header gives."""
    layout = find_layout(lines[first_row:], single_column=len(names) < 2)
    if layout is None:
        raise InputError(f"{path} holds no samples under its header.", "Export it again.")
    width = len(layout.kinds)
    return replace(layout, names=(*names, *[""] * width)[:width], first_row=first_row)


def table_source(path: Path, lines: Sequence[str], layout: Layout, rate_hz: float | None, title: str) -> Source:
    """Open a table as a Source. `lines` are those of the file's first block, and `title` names the format."""
    require_few_samples(path, estimated_lines(path))
    if len(layout.tags) > 1:
        raise InputError(
            f"{path} mixes the rows of {' and '.join(layout.tags)}.",
            "Keep the lines of one signal, or give each signal a column of its own.",
        )
    if doubtful := layout.doubtful_number:
        value = to_number(doubtful, layout.decimals[0])
        message = f"{path} does not show whether {doubtful} has decimals or thousands; it is read as {value:g}."
        warnings.warn(message, SmolkWarning, stacklevel=2)

    def load(columns: Sequence[Column]) -> list[np.ndarray]:
        reader = RowReader(path, layout, columns, source.vocabulary)
        body = "".join(line + "\n" for line in lines[layout.first_row :])
        blocks = itertools.chain([body], itertools.islice(text_blocks(path), 1, None))
        arrays = reader.read(track(blocks, f"Reading {path.name}", path.stat().st_size // BLOCK_CHARACTERS + 1))
        source.notes += reader.report(timed=bool(candidate_columns(source.columns)))
        numeric = [values for values, column in zip(arrays, columns, strict=True) if column.kind == "number"]
        opens_with_header = any(layout.names[layout.stamped :]) and not layout.keys
        first = any(_describes_the_rest(v) or (not opens_with_header and starts_apart(v)) for v in numeric)
        last = not source.sensor and any(starts_apart(values[::-1]) for values in numeric)
        if first:
            source.notes.append("Left out the first row, which is cut off or is no sample.")
        if last:
            source.notes.append("Left out the last row, which is cut off.")
        return [values[int(first) : len(values) - last] for values in arrays]

    source = Source(_columns(path, layout, lines, rate_hz), load, title)
    if layout.tags:
        source.notes.append(f"Only the rows marked {layout.tags[0]} are read; the others are for other sensors.")
    return source


def _columns(path: Path, layout: Layout, lines: Sequence[str], rate_hz: float | None) -> list[Column]:
    columns = [
        Column(place + 1, name, kind, rate_hz=rate_hz, hexadecimal=place in layout.hexadecimal)
        for place, (name, kind) in enumerate(zip(layout.names, layout.kinds, strict=True))
    ]
    numeric = [column for column in columns if column.kind == "number"]
    if not numeric:
        return columns
    start = "".join(line + "\n" for line in lines[layout.first_row :][:PREVIEW_ROWS])
    for column, preview in zip(numeric, RowReader(path, layout, numeric, []).read([start]), strict=True):
        columns[column.number - 1] = replace(column, preview=preview)
    return columns


def starts_apart(values: np.ndarray) -> bool:
    """Tell whether the first value lies far from the next ones.

    A capture that starts or stops within a line leaves a value with digits missing, such as 810 for 118810.
    """
    others = values[1:100][np.isfinite(values[1:100])]
    if len(others) <= 10 or not np.isfinite(values[0]):
        return False
    low, high, value = others.min(), others.max(), values[0]
    return bool(0 <= value < min(low - 3 * (high - low), low / 2) or value > max(high + 3 * (high - low), 2 * high) > 0)


def _describes_the_rest(values: np.ndarray) -> bool:
    """Tell whether the first value is a count of rows or a start in Unix time, and unlike the samples."""
    others = values[1:PREVIEW_ROWS][np.isfinite(values[1:PREVIEW_ROWS])]
    if len(others) <= 10 or not np.isfinite(values[0]):
        return False
    counts = values[0] == len(values) - 1 and abs(values[0] - others[0]) > 2 * np.abs(np.diff(others)).max()
    return bool(counts or values[0] > max(1e9, 20 * np.abs(others).max()))
