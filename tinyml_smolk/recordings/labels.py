"""Reads labels for one's own recording: a column of it, or a file of start,end[,label] rows."""

import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.progress import note
from tinyml_smolk.recordings.clocks.timing import SECONDS_IN, stated_unit
from tinyml_smolk.recordings.formats import opening
from tinyml_smolk.recordings.formats.cells import any_number, is_missing, is_number, to_number
from tinyml_smolk.recordings.formats.decoding import text_blocks
from tinyml_smolk.recordings.formats.layout import Layout, find_layout
from tinyml_smolk.recordings.reading import LabelColumn
from tinyml_smolk.recordings.recording import Recording
from tinyml_smolk.recordings.source import Column
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of
from tinyml_smolk.tasks.record import UNLABELLED

MAX_LABEL_FILE_BYTES = 64 * 2**20
UNLABELLED_WORD = "unlabelled"

_START_WORDS = {"start", "begin", "onset", "from"}
_END_WORDS = {"end", "stop", "offset", "to"}
_DURATION_WORDS = {"duration", "length"}
_LABEL_WORDS = {"label", "class", "type", "verdict", "artifact", "artefact", "rhythm"}
_SPREADSHEET_ERROR = re.compile(r"#N/[AD]|#NV|#\S+[!?]|#+")  # a row that starts so is no comment
_FILE_SUFFIXES = (".csv", ".tsv", ".txt")

# Where a row stands, its start and end in seconds, and what it says of that span.
_Span = tuple[str, float, float, list[str]]


def is_label_file(labels: str | Path) -> bool:
    """Tell whether `labels` names a file. Otherwise it names columns."""
    return Path(labels).is_file() or Path(labels).suffix.lower() in _FILE_SUFFIXES


def from_column(column: LabelColumn, spec: SignalSpec) -> np.ndarray:
    """Return each sample's label code from a column, or UNLABELLED."""
    filled = np.isfinite(column.values)
    values, places = np.unique(column.values[filled], return_inverse=True)
    words = [column.vocabulary[int(value)] if column.vocabulary else f"{value:g}" for value in values]
    known = np.array([_code(word, spec, "The label column") for word in words], np.int64)
    codes = np.full(len(filled), UNLABELLED)
    codes[filled] = known[places]
    if spec.kind.marks_artifacts and 1 in known and 0 not in known:
        note("The label column marks only artifacts, so its empty cells count as clean.")
        codes[~filled] = 0
    return codes


def from_file(path: Path, recording: Recording, spec: SignalSpec) -> np.ndarray:
    """Return each sample's label code from spans in seconds since the first sample.

    Outside them a mask is clean. A span called `unlabelled` has no label, except where another span gives it one.
    """
    spans = _spans_within(path, recording, ())
    masks = spec.kind.marks_artifacts
    codes = np.full(recording.samples.shape[1], task_of(spec).unmarked(spec))
    listed = np.zeros(len(codes), bool)
    for where, start, end, (word,) in sorted(spans, key=lambda span: not _is_unlabelled(span[3][0], spec)):
        if not word and not masks:
            raise InputError(f"{where} names no class.", "Write start,end,class.")
        code = _code(word, spec, where) if word else 1
        covered = slice(round(start * recording.rate_hz), round(end * recording.rate_hz))
        codes[covered] = UNLABELLED if _is_unlabelled(word, spec) else task_of(spec).overlay(codes[covered], code)
        listed[covered] = True
    if masks and spans and not codes.any() and not listed.all():
        raise InputError(
            f"{path} marks no artifact, and all that it leaves out counts as clean.", "List the artifacts."
        )
    return codes


def values_from_file(path: Path, recording: Recording, spec: SignalSpec) -> np.ndarray:
    """Read `(values, samples)` from start,end,value rows: the mean where spans overlap, and NaN outside them."""
    sums, counts = np.zeros((2, len(spec.classes), recording.samples.shape[1]))
    for where, start, end, cells in _spans_within(path, recording, spec.classes):
        first = round(start * recording.rate_hz)
        covered = slice(first, max(first + 1, round(end * recording.rate_hz)))
        for place, cell in enumerate(cells):
            if is_missing(cell):
                continue
            if (value := any_number(cell)) is None:
                raise InputError(f"{where} has {cell!r} where a value belongs.", "Give a plain number.")
            sums[place, covered] += value
            counts[place, covered] += 1
    return sums / np.where(counts > 0, counts, np.nan)


def _spans_within(path: Path, recording: Recording, values: Sequence[str]) -> list[_Span]:
    with opening.reading(path):
        spans = _read_spans(path, values)
    for where, start, end, _ in spans:
        if not (0 <= start <= end < 2 * recording.seconds and start <= recording.seconds):
            raise InputError(
                f"{where} runs from {start:g} to {end:g} s, and the recording from 0 to {recording.seconds:g} s.",
                "Give start, then end, in seconds from the first sample.",
            )
    return spans


def _is_unlabelled(word: str, spec: SignalSpec) -> bool:
    word = word.strip().casefold()
    return word in (UNLABELLED_WORD, "unlabeled") and task_of(spec).label_code(word, spec) is None


def _code(word: str, spec: SignalSpec, where: str) -> int:
    if _is_unlabelled(word, spec):
        return UNLABELLED
    word = word.strip().casefold()
    code = task_of(spec).label_code(word, spec)
    if code is None and "'" in word:  # our CSV files put one before a name that a spreadsheet would compute
        code = task_of(spec).label_code(word.removeprefix("'"), spec)
    if code is None and is_missing(word):
        code = task_of(spec).label_code("no signal", spec)
    elif code is None and (number := any_number(word)) is not None:
        code = task_of(spec).label_code(f"{number + 0.0:g}", spec)
    if code is None:
        raise InputError(f"{where} has the label {word!r}.", f"Use {task_of(spec).label_advice(spec)}.")
    return code


def _read_spans(path: Path, values: Sequence[str]) -> list[_Span]:
    """Read a file's spans, each with a cell for each of the named `values`, or if there are none with its label."""
    if path.stat().st_size > MAX_LABEL_FILE_BYTES:
        raise InputError(f"{path} is over {MAX_LABEL_FILE_BYTES // 2**20} MiB.", "Give a file of start,end rows.")
    lines = "".join(text_blocks(path)).split("\n")
    layout = find_layout(lines, single_column=False)
    if layout is None and not any(character.isdigit() for line in lines for character in line):
        return _no_spans(path, lines)
    if layout is None or layout.kinds.count("number") < 2:
        raise InputError(f"{path} does not hold two columns of seconds.", "Write one start,end pair a row.")
    start, end, others = _span_columns(layout)
    said = _value_columns(path, others, values) if values else [_label_column(path, others)]
    rows = [layout.split(line) + [""] * len(layout.kinds) for line in lines]
    spans = []
    for place in range(_first_span_row(rows, start, end), len(rows)):
        cells, where = rows[place], f"Line {place + 1} of {path}"
        if _is_content(cells):
            first, second = (_seconds(cells, layout, column, where) for column in (start, end))
            second += first if _called([end], _DURATION_WORDS) else 0
            spans.append((where, first, second, [cells[column.number - 1] if column else "" for column in said]))
    return spans


def _no_spans(path: Path, lines: Sequence[str]) -> list[_Span]:
    """Accept a header alone as a file with nothing to mark.

    An empty file is refused, since it is more often an export that failed.
    """
    filled = [line for line in lines if line.strip(" \t,;")]
    if not filled or not _called([Column(0, filled[-1])], _START_WORDS):
        what = "holds no start,end rows" if filled else "is empty"
        raise InputError(f"The label file {path} {what}.", "List the spans; for none, write the header start,end.")
    warnings.warn(f"The label file {path} lists no spans, so nothing is marked.", SmolkWarning, stacklevel=2)
    return []


def _is_content(cells: Sequence[str]) -> bool:
    """Tell whether a row is neither blank nor a comment."""
    is_error = _SPREADSHEET_ERROR.fullmatch(cells[0]) and any(cells[1:])
    return any(cells) and (not cells[0].startswith("#") or bool(is_error))


def _first_span_row(rows: Sequence[Sequence[str]], start: Column, end: Column) -> int:
    """Find the first row of spans.

    Every row under the header and its units is one, so that a damaged first span is never taken for a title.
    """
    pairs = [(row[start.number - 1], row[end.number - 1]) for row in rows]
    whole = next((place for place, pair in enumerate(pairs) if all(map(is_number, pair))), len(rows))
    worded = [place for place in range(whole) if all(map(_is_word, pairs[place]))]
    named = [place for place in worded if _called([Column(0, pairs[place][0])], _START_WORDS)]
    if not worded:  # no header: only a line that gives no time is a title
        timed = (p for p in range(whole) if all(pairs[p]) or any(map(is_number, pairs[p])))
        return next(timed, whole)
    header = named[-1] if named else worded[0]
    if not named and len(worded) > 1 and start.name.startswith(pairs[worded[-1]][0]):
        header = worded[-1]
    units = header + 1 < whole and all(c.strip("()[]-").casefold() in ("", *SECONDS_IN) for c in pairs[header + 1])
    return header + 1 + units


def _is_word(cell: str) -> bool:
    return not is_missing(cell) and not _SPREADSHEET_ERROR.fullmatch(cell) and bool(re.match(r"\W*[^\W\d]", cell))


def _span_columns(layout: Layout) -> tuple[Column, Column, list[Column]]:
    """Find the start, the end or duration, and the columns that could say something of the span."""
    columns = [Column(n, *described) for n, described in enumerate(zip(layout.names, layout.kinds, strict=True), 1)]
    numeric = [column for column in columns if column.kind == "number"]
    start = _called(numeric, _START_WORDS) or numeric[0]
    numeric = [column for column in numeric if column is not start]
    end = _called(numeric, _END_WORDS) or _called(numeric, _DURATION_WORDS) or numeric[0]
    others = [c for c in columns if c.number > end.number or c.name]
    return start, end, [c for c in others if c is not start and c is not end and not _called([c], _DURATION_WORDS)]


def _value_columns(path: Path, others: list[Column], values: Sequence[str]) -> Sequence[Column | None]:
    """Find each value's column: by name if the header has them all, and otherwise in order."""
    by_name = {column.name.casefold(): column for column in others}
    if all(name.casefold() in by_name for name in values):
        return [by_name[name.casefold()] for name in values]
    numeric = [column for column in others if column.kind == "number"]
    if len(numeric) != len(values):
        raise InputError(
            f"{path} has {len(numeric)} columns of numbers after its times, and the model returns {len(values)}.",
            f"Write start,end,{','.join(values[:10])} rows.",
        )
    if len(values) > 1:
        note(f"{path.name} does not name the model's values, so its columns are taken as {', '.join(values[:10])}.")
    return numeric


def _label_column(path: Path, others: list[Column]) -> Column | None:
    label = _called(others, _LABEL_WORDS) or next((column for column in others if not column.name), None)
    if others and label is None:
        message = f"Column {others[0]} of {path} is not read. If it says what each span is, call it label."
        warnings.warn(message, SmolkWarning, stacklevel=2)
    return label


def _called(columns: Sequence[Column], words: set[str]) -> Column | None:
    return next((column for column in columns if words.intersection(column.words)), None)


def _seconds(cells: Sequence[str], layout: Layout, column: Column, where: str) -> float:
    cell = cells[column.number - 1]
    value = to_number(cell, layout.decimals[column.number - 1])
    if value is None or not math.isfinite(value) or {"sample", "samples", "index", "idx"}.intersection(column.words):
        raise InputError(f"{where} has {cell!r} where a time belongs.", "Give start and end in seconds.")
    return value * (stated_unit(column) or 1)
