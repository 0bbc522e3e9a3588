"""Text files: tables, serial-monitor logs, Empatica E4 exports and our own stream files."""

import itertools
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.progress import track
from tinyml_smolk.recordings.cells import any_number, decimal_mark, is_number, to_number
from tinyml_smolk.recordings.decoding import BLOCK_CHARACTERS, estimated_lines, text_blocks
from tinyml_smolk.recordings.layout import Layout, cell_kind, find_layout
from tinyml_smolk.recordings.rows import RowReader
from tinyml_smolk.recordings.source import PREVIEW_ROWS, Column, Source, require_few_samples
from tinyml_smolk.recordings.timing import find_time_column
from tinyml_smolk.spec import require_known_version

STREAM_VERSION = 2
# More cells than this in a line, and the lines are channels.
MAX_COLUMNS = 300

_STREAM = re.compile(r"#\s*tinyml-smolk stream (\d+)", re.I)
_STATED_RATE = re.compile(
    r"(?<![a-z])(?:sampl\w*[ _-]?(?:rate|freq\w*)|rate_hz|s?freq_hz|srate|sfreq|fs|abtastrate|sampled at|^\W*rate)"
    r"(?:[ _]*[(\[]?(k?)hz[)\]]?)?[\s\"':=,;]*(\d+(?:[.,]\d+)*)\s*(k?)",
    re.I,
)


def open_text(path: Path) -> Source:
    head = next(text_blocks(path), "")
    lines = head.split("\n")[:-1]
    if lines and len(re.findall(r"[\s,;]+", lines[-1][: 100 * MAX_COLUMNS])) > MAX_COLUMNS:
        return _open_wide(path)
    layout = find_layout(lines)
    if layout is None:
        what = "no column of numbers" if head.strip() else "nothing"
        raise InputError(f"{path} holds {what}.", "Give a recording with one sample a row.")
    layout, rate_hz = _empatica(path, layout, lines) or (layout, _stated_rate(path, lines[: layout.first_row]))
    require_few_samples(path, estimated_lines(path))
    if doubtful := layout.doubtful_number:
        value = to_number(doubtful, layout.decimals[0])
        message = f"{path} does not show whether {doubtful} has decimals or thousands; it is read as {value:g}."
        warnings.warn(message, SmolkWarning, stacklevel=2)

    def load(columns: Sequence[Column]) -> list[np.ndarray]:
        reader = RowReader(path, layout, columns, source.vocabulary)
        body = "".join(line + "\n" for line in lines[layout.first_row :])
        blocks = itertools.chain([body], itertools.islice(text_blocks(path), 1, None))
        arrays = reader.read(track(blocks, f"Reading {path.name}", path.stat().st_size // BLOCK_CHARACTERS + 1))
        source.notes += reader.report(timed=find_time_column(source.columns) is not None)
        numeric = [values for values, column in zip(arrays, columns, strict=True) if column.kind == "number"]
        opens_with_header = any(layout.names[layout.stamped :]) and not layout.keys
        first = not opens_with_header and any(map(_starts_cut, numeric))
        last = not source.sensor and any(_starts_cut(values[::-1]) for values in numeric)
        source.notes += [f"Left out the {end} row, which is cut off." for end in ["first"] * first + ["last"] * last]
        return [values[int(first) : len(values) - last] for values in arrays]

    source = Source(_columns(path, layout, lines, rate_hz), load, _stream_sensor(path, lines[: layout.first_row]))
    return source


def _columns(path: Path, layout: Layout, lines: Sequence[str], rate_hz: float | None) -> list[Column]:
    columns = [
        Column(place + 1, name, kind, rate_hz=rate_hz)
        for place, (name, kind) in enumerate(zip(layout.names, layout.kinds, strict=True))
    ]
    numeric = [column for column in columns if column.kind == "number"]
    start = "".join(line + "\n" for line in lines[layout.first_row :][:PREVIEW_ROWS])
    for column, preview in zip(numeric, RowReader(path, layout, numeric, []).read([start]), strict=True):
        columns[column.number - 1] = replace(column, preview=preview)
    return columns


def _empatica(path: Path, layout: Layout, lines: Sequence[str]) -> tuple[Layout, float] | None:
    """An E4 file opens with a row of start times and a row of rates."""
    rows = ((place, layout.split(line)) for place, line in enumerate(lines[: layout.first_row + 10]))
    valued = [(place, row) for place, row in rows if cell_kind(row[0]) in ("number", "stamp")]
    if len(valued) < 3 or any(len(set(filter(None, row))) > 1 for _, row in valued[:2]):
        return None
    start, rate, sample = (any_number(row[0]) for _, row in valued[:3])
    starts_with_a_time = start is None or 1e9 < start < 5e9
    if not (starts_with_a_time and rate is not None and 0 < rate <= 1024 and sample is not None and sample < 1e8):
        return None
    names = (path.stem,) if len(layout.kinds) == 1 else ("",) * len(layout.kinds)
    return replace(layout, names=names, first_row=valued[1][0] + 1), rate


def _stated_rate(path: Path, titles: Sequence[str]) -> float | None:
    rates = set()
    for kilo_before, number, kilo_after in (found for title in titles for found in _STATED_RATE.findall(title)):
        rate = any_number(number)
        if rate and re.fullmatch(r"[1-9],000", number):
            rate *= 1000
        if rate:
            rates.add(rate * (1000 if kilo_before or kilo_after else 1))
    return rates.pop() if len(rates) == 1 else None


def _stream_sensor(path: Path, titles: Sequence[str]) -> str:
    for title in titles:
        if stream := _STREAM.search(title):
            require_known_version(f"The stream file {path}", int(stream[1]), STREAM_VERSION)
            sensor = re.search(r"sensor=(\w+)", title, re.I)
            return sensor[1].lower() if sensor else "analog"
    return ""


def _starts_cut(values: np.ndarray) -> bool:
    """A capture that starts or stops within a line leaves a value with digits missing, such as 810 for 118810."""
    others = values[1:100][np.isfinite(values[1:100])]
    if len(others) <= 10 or not np.isfinite(values[0]):
        return False
    low, high, value = others.min(), others.max(), values[0]
    return bool(0 <= value < min(low - 3 * (high - low), low / 2) or value > max(high + 3 * (high - low), 2 * high) > 0)


def _open_wide(path: Path) -> Source:
    """Each line is a channel, perhaps after its name."""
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
        columns.append(Column(len(arrays), name, preview=arrays[-1][:PREVIEW_ROWS]))
        require_few_samples(path, sum(map(len, arrays)))
    return Source(
        columns,
        lambda chosen: [arrays[column.number - 1] for column in chosen],
        notes=["Each line is read as a column."],
    )
