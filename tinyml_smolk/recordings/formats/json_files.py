"""Reads JSON and JSON lines: records, arrays beside each other, and packets of samples."""

import json
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import ijson
import numpy as np

from tinyml_smolk.errors import InputError, SmolkWarning, first_line
from tinyml_smolk.recordings.clocks.clock import is_time_name
from tinyml_smolk.recordings.formats.arrays import MAX_CHANNELS, RATE_NAME
from tinyml_smolk.recordings.formats.decoding import BLOCK_CHARACTERS, open_decoded
from tinyml_smolk.recordings.formats.json_tables import Field, Table, TableBuilder
from tinyml_smolk.recordings.formats.rows import MAX_UNREADABLE_SHARE
from tinyml_smolk.recordings.source import PREVIEW_ROWS, Column, Source, require_few_samples

MAX_PIECE_CHARACTERS = 2**24  # of one string, or one of the JSON lines

_OPENING = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{"\]]|(-?[\d.eE+-]+|null|NaN)\s*[,\]]))')
_NOT_FINITE = re.compile(r'(?<![\w"])-?(NaN|Infinity)(?![\w"])')  # Python writes these, though JSON has neither
_STREAM_KEY = re.compile(r"(.*\.)?(data|sensor|signal|channel|lead)?_?(type|name|sensor|channel|lead|stream)", re.I)
_REMARK = re.compile(r"^[ \t]*(//|#|```).*", re.M)
_INDENTED = re.compile(r'^\s*("[^"\n]*"\s*:\s*)?[\[{]\s*$', re.M)
_FEWEST_SAMPLES = 20


def open_json(path: Path) -> Source | None:
    """Open a JSON file, or return None if it is not one."""
    with open_decoded(path) as file:
        head = _REMARK.sub("", file.read(2**16).lstrip("\ufeff"))
    # The last line may be cut, and indented JSON may have an object on each of its lines, but with commas between.
    lines = [line for line in head.split("\n")[:-1] if line.strip()]
    by_line = len(lines) > 2 and sum(_is_document(line) for line in lines) > len(lines) / 2
    # Read as lines of text, indented arrays would run together into one signal.
    must_be_json = len(_INDENTED.findall(head)) > 1 and '":' in head
    if not (by_line or must_be_json or _OPENING.match(head)):
        return None
    builder = TableBuilder(path)
    notes: list[str] = []
    try:
        _parse(path, _whole_lines(path, notes) if by_line else _pieces(path), builder)
    except ijson.JSONError as error:
        if not must_be_json and len(lines) > 2 and path.suffix.lower() not in (".json", ".jsonl", ".ndjson"):
            return None  # a log whose lines only look like JSON
        raise InputError(f"{path} is not whole JSON ({first_line(error)}).", "Repair it, or save it again.") from error
    source = _source(path, builder.root, "JSON lines" if by_line else "JSON")
    source.notes += notes
    return source


def _is_document(line: str) -> bool:
    try:
        return line.lstrip()[:1] in ("{", "[") and json.loads(line) is not None
    except (ValueError, RecursionError):
        return False


def _parse(path: Path, pieces: Iterator[str], builder: TableBuilder) -> None:
    events = ijson.sendable_list()
    parser = ijson.basic_parse_coro(events, multiple_values=True, use_float=True)
    pending = 0
    for piece in pieces:
        parser.send((_NOT_FINITE.sub("null", piece) if "NaN" in piece or "Inf" in piece else piece).encode())
        pending = 0 if events else pending + len(piece)
        _require_short(path, pending)
        builder.add(events)
        events.clear()
    parser.close()
    builder.add(events)


def _require_short(path: Path, characters: int) -> None:
    if characters >= MAX_PIECE_CHARACTERS:
        raise InputError(
            f"{path} has a value or a line of over {MAX_PIECE_CHARACTERS:,} characters.", "Save shorter packets."
        )


def _pieces(path: Path) -> Iterator[str]:
    """Yield the file in pieces, cut after lines or commas so that no remark or NaN is split."""
    rest = ""
    with open_decoded(path) as file:
        while block := file.read(BLOCK_CHARACTERS):
            block = rest + block.replace("\ufeff", "").replace("\x1a", "").replace("\x00", "")
            end = block.rfind("\n") + 1 or block.rfind(",") + 1 or len(block)
            rest = block[end:]
            if end:
                yield _REMARK.sub("", block[:end]) if _REMARK.match(block) or "\n" in block else block[:end]
    yield _REMARK.sub("", rest) + "\n"


def _whole_lines(path: Path, notes: list[str]) -> Iterator[str]:
    """Yield the file's JSON lines without messages and cut-off ends. A damaged line becomes an empty row."""
    whole = waiting = 0
    damaged: list[int] = []
    with open_decoded(path) as file:
        for number, line in enumerate(iter(lambda: file.readline(MAX_PIECE_CHARACTERS), ""), 1):
            _require_short(path, len(line))
            line = line.strip("\ufeff\x1a\x00")
            if _is_document(line):
                yield "null\n" * waiting + line
                whole, waiting = whole + 1, 0
            elif whole and re.search(r'[{}"]|^\[\d', line):
                damaged.append(number)
                waiting += 1
            elif line.strip() and len(notes) < 3:
                notes.append(f"Passed over line {number}, which is not whole JSON.")
    if waiting:
        notes.append(f"Left out all from line {damaged[-waiting]}, which is cut off or damaged.")
    if count := len(damaged) - waiting:
        cause = f"Unreadable lines in {path}: {count:,} (first line {damaged[0]})"
        if count > max(1, MAX_UNREADABLE_SHARE * whole):
            raise InputError(f"{cause}.", "Write one whole JSON value a line.")
        warnings.warn(f"{cause}; their samples are lost.", SmolkWarning, stacklevel=2)


@dataclass(frozen=True)
class _Series:
    name: str
    field: Field
    values: np.ndarray

    @property
    def is_time(self) -> bool:
        column = Column(0, self.name.rpartition(".")[2], preview=self.values[:PREVIEW_ROWS])
        return self.field.kind == "stamp" or (self.field.kind == "number" and is_time_name(column))

    def rows(self, chosen: np.ndarray) -> "_Series":
        return replace(self, values=self.values[chosen])


def _own(table: Table) -> list[_Series]:
    return [
        _Series(".".join(filter(None, (table.name, key))), field, field.column(table.rows))
        for key, field in table.fields.items()
    ]


def _inherited(table: Table) -> list[_Series]:
    """Repeat for each row what the packets around it say: a time, a stream's name, a rate, a unit."""
    if table.parent is None:
        return []
    above = [each for each in _own(table.parent) if each.is_time or _is_setting(each)] + _inherited(table.parent)
    varying = [each for each in above if not _is_constant(each.values)]
    rows = table.parent_rows() if varying else np.zeros(0, int)
    return [each.rows(rows) for each in varying]


def _is_constant(values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    return not len(known) or bool((known == known[0]).all())


def _is_rate(each: _Series) -> bool:
    key = re.sub(r"[\W_]", "", each.name.rpartition(".")[2]).lower()
    return each.field.kind == "number" and bool(RATE_NAME.fullmatch(key))


def _is_unit(each: _Series) -> bool:
    return each.field.kind == "text" and each.name.lower().endswith(("unit", "units"))


def _is_setting(each: _Series) -> bool:
    return _is_rate(each) or _is_unit(each) or (each.field.kind == "text" and bool(_STREAM_KEY.fullmatch(each.name)))


def _as_channels(table: Table) -> list[_Series] | None:
    """Turn short arrays of one length into columns of their parent, unless their values follow in time."""
    lengths = table.lengths()
    if table.parent is None or table.children or set(table.fields) != {""} or len(lengths) < _FEWEST_SAMPLES:
        return None
    width, field = int(lengths[0]), table.fields[""]
    if width > MAX_CHANNELS or not width or (lengths != width).any():
        return None
    values = field.column(table.rows).reshape(-1, width)
    if width > 1 and _runs_on(np.nan_to_num(values[:PREVIEW_ROWS])):
        return None
    spread = np.full((table.parent.rows, width), np.nan)
    spread[table.owners] = values
    return [_Series(f"{table.name}:{place + 1}", field, spread[:, place]) for place in range(width)]


def _runs_on(rows: np.ndarray) -> bool:
    """Tell whether rows are packets of samples, and not channels.

    In packets, a row's last value leads to the next row's first. Among channels, its first does.
    """
    join, within = np.abs(rows[1:, 0] - rows[:-1, -1]).mean(), np.abs(np.diff(rows)).mean()
    # A packet may be just one beat long, so a long row that is smooth in itself is a packet too.
    smooth = rows.shape[1] > 16 and within < rows.std(1).mean() / 2 and join < 3 * within
    return bool(smooth or join < np.abs(np.diff(rows[:, 0])).mean())


def _streams(table: Table, own: list[_Series]) -> Iterator[list[_Series]]:
    """Yield a table's series, split where its rows belong to several signals."""
    inherited = _inherited(table)
    series = own + inherited
    keys = (s for s in series if 1 < len(s.field.words) <= MAX_CHANNELS and _STREAM_KEY.fullmatch(s.name))
    lengths = table.lengths()
    in_order = any(each.is_time for each in series) or (table.name and table.parent and not table.parent.parent)
    if key := next(keys, None):
        for word, code in key.field.words.items():
            parts = [each.rows(key.values == code) for each in series if each is not key]
            parts = [part for part in parts if np.isfinite(part.values).any()]
            signals = [part.name for part in parts if not (part.is_time or _is_setting(part))]
            yield [replace(part, name=word if [part.name] == signals else f"{word}.{part.name}") for part in parts]
    elif 1 < len(lengths) <= MAX_CHANNELS and lengths.min() > 300 and not in_order:
        # A few long arrays that neither times nor lines put in order lie side by side.
        for place, (start, length) in enumerate(zip(table.starts, lengths, strict=True), 1):
            yield [replace(s, name=f"{s.name}:{place}", values=s.values[start : start + length]) for s in series]
    else:
        yield series


def _source(path: Path, root: Table, title: str) -> Source:
    tables = list(root.descendants())
    own = {table: _own(table) for table in tables}
    settings = [each for table in tables for each in own[table] if _is_constant(each.values)]
    for table in tables:
        if table.parent and (channels := _as_channels(table)):
            own[table.parent] += _with_listed_names(channels, tables)
            own[table] = []
    # A table that holds packets has a row for each packet, not for each sample.
    packets = {t.parent for t in tables if own[t] and len(t.starts) > 1 and t.rows > 2 * len(t.starts)}
    sampled = [t for t in tables if own[t] and t.rows >= _FEWEST_SAMPLES]
    columns: list[Column] = []
    found: list[_Series] = []
    for table in sampled:
        for stream in _streams(table, own[table]):
            rate = _setting([s for s in stream if _is_rate(s)]) or _setting([s for s in settings if _is_rate(s)])
            unit = _setting([s for s in stream if _is_unit(s)]) or _setting([s for s in settings if _is_unit(s)])
            for each in stream:
                rows = len(each.values)
                if _is_setting(each) and _is_constant(each.values):
                    continue
                if any(each.name == other.name and rows == other.rows for other in columns):
                    continue
                aside = table in packets and not each.is_time and _is_constant(each.values)
                found.append(each)
                columns.append(
                    Column(
                        len(found),
                        "" if each.name.startswith(":") else each.name,
                        each.field.kind,
                        each.values[:PREVIEW_ROWS],
                        "" if each.is_time else str(unit or ""),
                        float(rate) if rate else None,
                        role="bookkeeping" if aside else "",
                        rows=rows,
                    )
                )
            require_few_samples(path, sum(len(each.values) for each in found))
    if not any(column.kind == "number" for column in columns):
        raise InputError(f"{path} holds no array of samples.", "Give records with a value each, or arrays of numbers.")

    def load(chosen: Sequence[Column]) -> list[np.ndarray]:
        for column in chosen:
            source.vocabulary += found[column.number - 1].field.words
        return [np.array(found[column.number - 1].values) for column in chosen]

    source = Source(columns, load, title)
    return source


def _setting(series: Sequence[_Series]) -> float | str | None:
    """Return the one value that a series holds throughout, or None."""
    values: set[float | str] = set()
    for each in series:
        known = np.unique(each.values[np.isfinite(each.values)])[:2].tolist()
        values |= {list(each.field.words)[int(value)] if each.field.words else value for value in known}
    return values.pop() if len(values) == 1 else None


def _with_listed_names(channels: list[_Series], tables: Sequence[Table]) -> list[_Series]:
    """Name columns of bare values from a list beside them, as pandas writes."""
    for table in tables:
        listed = table.name.rpartition(".")[2].lower() in ("columns", "channels", "names", "fields", "header", "leads")
        if listed and "" in table.fields and table.rows == len(table.fields[""].words) == len(channels):
            return [replace(each, name=name) for each, name in zip(channels, table.fields[""].words, strict=True)]
    return channels
