"""Works out from a text file's first lines how its rows are built, where they start and what they are called."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tinyml_smolk.recordings.clocks.stamps import is_stamp
from tinyml_smolk.recordings.formats.cells import are_hexadecimal, decimal_mark, is_missing, is_number
from tinyml_smolk.recordings.source import Kind

# What the Arduino IDE, PlatformIO and terminal programs put before each line.
_CLOCK = r"((?:[\d-]{10}[ T])?\d\d:\d\d:\d\d(?:[.:]\d+)?)"
_MONITOR_STAMP = re.compile(rf"^(?:{_CLOCK} -?> ?|\[{_CLOCK}\] ?|{_CLOCK}[\s,;]+(?=[^\W\d]+\s*[=:]))")
_FIELD = re.compile(
    r"([^\W\d][\w ()/%-]{0,40}?)\"?\s*[=:\[]\s*([-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?|nan|inf|ovf)(?![\w.])"
)
# A field whose name is one letter needs no sign before its value, as in the S512 of PulseSensor's sketch.
_LETTER_FIELD = re.compile(r"([A-Za-z])(-?\d+(?:\.\d+)?)")
_LETTER_FIELDS = re.compile(rf"\s*(?:{_LETTER_FIELD.pattern}(?:[\s,;]+|$))+")
# Where several sensors share a table, a cell such as this says whose row it is.
_SIGNAL_TAG = re.compile(r"\$?(ppg|bvp|pleth|pulse|ir|red|green|ecg|ekg)\d?:?", re.I)
_OTHER_TAG = re.compile(r"\$?[^\W\d]\w*:?")
_UNIT_CELL = re.compile(
    r"|-|no.units?|[(\[].*[)\]]|[mnu\u00b5\u03bc]?[sv]|sec\w*|a\.?u\.?|nu|counts?|adc|bpm|%|hh:.*", re.I
)
_ONE_NAME = re.compile(r'"?[^\W\d]\w*( [(\[].*)?"?')
_SPACES = re.compile(r"[ \t]+")  # a no-break space groups digits
_SAMPLE_LINES = 400
_TAG_COLUMNS = 3  # a row's tag comes first, or after a time or two
_FEWEST_SWITCHES = 4  # a column of labels changes its word less often than one of tags
# This many rows of values in a row are the data, not a title that happens to hold a number.
_DATA_RUN = 3


@dataclass(frozen=True)
class Layout:
    delimiter: str = ""  # empty for a single column; a space stands for any run of white space
    stamped: bool = False  # a serial monitor's time comes before each line, and counts as the first cell
    keys: tuple[str, ...] = ()  # rows are fields such as IR=123
    kinds: tuple[Kind, ...] = ()
    decimals: tuple[str, ...] = ()
    doubtful_number: str = ""  # a cell such as 1,234, if nothing in the file shows what its mark means
    names: tuple[str, ...] = ()
    first_row: int = 0  # lines before the data
    hexadecimal: tuple[int, ...] = ()  # the places of the columns that hold such values
    tags: tuple[str, ...] = ()  # the signals that the rows name, if other sensors' rows lie between them

    def is_for_another_sensor(self, cells: Sequence[str]) -> bool:
        return bool(self.tags) and self.tags[0] not in cells

    def split(self, line: str) -> list[str]:
        """Split a line into trimmed cells."""
        if not self.stamped:
            return self._split_body(line)
        stamp = _MONITOR_STAMP.match(line)
        return (
            [stamp[stamp.lastindex or 0], *self._split_body(line[stamp.end() :])]
            if stamp
            else [""] * (len(self.kinds) or 1)
        )

    def _split_body(self, line: str) -> list[str]:
        if self.keys:
            fields = _fields(line)
            return [fields.get(key, "") for key in self.keys]
        if self.delimiter == " ":
            line = _SPACES.sub(" ", line.strip())
        if not self.delimiter:
            return [line.strip().strip('"').strip()]
        if '"' not in line:
            return [cell.strip() for cell in line.split(self.delimiter)]
        quoted = csv.reader([line[: csv.field_size_limit()]], delimiter=self.delimiter, skipinitialspace=True)
        return [cell.strip() for cell in next(quoted)]

    def is_blank(self, line: str) -> bool:
        """Tell whether a line is blank.

        A lone pair of quotes is not: it is how pandas writes an empty cell in a single column.
        """
        body = _MONITOR_STAMP.sub("", line) if self.stamped else line
        return not body.strip(' \t,;|"') and body.strip() != '""'

    def holds_values(self, cells: Sequence[str]) -> bool:
        """Tell whether a row has a value, and no word where a number or a time belongs."""
        found = [cell_kind(cell) for cell, kind in zip(cells, self.kinds, strict=False) if kind in ("number", "stamp")]
        return "text" not in found and "number" in found


def cell_kind(cell: str) -> Kind:
    if is_missing(cell):
        return "empty"
    return "number" if is_number(cell) else "stamp" if is_stamp(cell) else "text"


def _fields(line: str) -> dict[str, str]:
    return {key.casefold(): value for key, value in _keys_and_values(line)}


def _keys_and_values(line: str) -> list[tuple[str, str]]:
    body = _MONITOR_STAMP.sub("", line)
    return _LETTER_FIELD.findall(body) if _LETTER_FIELDS.fullmatch(body) else _FIELD.findall(line)


def find_layout(lines: Sequence[str], single_column: bool = True) -> Layout | None:
    """Find the layout of the lines, or return None if they hold no column of numbers.

    Without `single_column`, 12,05 is always two cells.
    """
    filled = [line for line in lines if re.search(r"\d", line) and not line.lstrip().startswith("#")]
    sample = filled[len(filled) // 2 :][-_SAMPLE_LINES:]  # far from any title
    if not sample:
        return None
    layout = _row_syntax(sample, lines)
    if not single_column and not layout.delimiter:
        layout = Layout(",")
    rows = [layout.split(line) for line in sample]
    layout = replace(layout, tags=_signal_tags(rows))
    rows = [row for row in rows if not layout.is_for_another_sensor(row)]
    width = Counter(len(row) for row in rows).most_common(1)[0][0]
    columns = [[row[place] for row in rows if len(row) >= width] for place in range(width)]
    hexadecimal = tuple(place for place, cells in enumerate(columns) if are_hexadecimal(cells))
    kinds = tuple("text" if place in hexadecimal else _column_kind(cells) for place, cells in enumerate(columns))
    layout = replace(layout, kinds=kinds, hexadecimal=hexadecimal)
    if "number" not in kinds:
        return replace(layout, names=("",) * width, decimals=(".",) * width) if hexadecimal else None
    named = _with_header(layout, lines)
    return named and _with_decimals(named, lines)


def _signal_tags(rows: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """Return the signals named in a column that also names other sensors, as in PPG,512 and ACC,3,-7,1002."""
    for place in range(_TAG_COLUMNS):
        cells = [row[place] for row in rows if len(row) > place and any(map(is_number, row))]
        tags = list(filter(_OTHER_TAG.fullmatch, cells))
        signals = tuple(dict.fromkeys(filter(_SIGNAL_TAG.fullmatch, tags)))
        switches = sum(before != after for before, after in itertools.pairwise(tags))
        if signals and len(tags) > len(rows) / 2 and switches >= _FEWEST_SWITCHES:
            return signals
    return ()


def _most(flags: Sequence[object]) -> bool:
    return sum(map(bool, flags)) > len(flags) / 2


def _row_syntax(sample: Sequence[str], lines: Sequence[str]) -> Layout:
    stamped = _most([_MONITOR_STAMP.match(line) for line in sample])
    bodies = [_MONITOR_STAMP.sub("", line).strip(" ") for line in sample]
    delimiter = _delimiter(bodies, lines)
    layout = Layout(delimiter, stamped)
    if _most([any(map(is_stamp, Layout(delimiter).split(body))) for body in bodies]):
        return layout  # the T12:30 of a date is not a field
    counts = Counter(key for body in bodies for key in _fields(body))
    keys = tuple(key for key, count in counts.items() if count > len(bodies) / 10)
    return replace(layout, keys=keys) if _most([_fields(body) for body in bodies]) else layout


def _delimiter(bodies: Sequence[str], lines: Sequence[str]) -> str:
    unquoted = [re.sub(r'"[^"]*"', "0", body) for body in bodies]
    for delimiter in "\t;|":
        if _most([delimiter in body for body in unquoted]):
            return delimiter
    if _most(["," in body and re.fullmatch(r"-?\d+(,\d+)?( +-?\d+(,\d+)?)+", body) for body in unquoted]):
        return " "
    if _most(["," in body for body in unquoted]):
        return "" if _is_one_decimal_column(unquoted, lines) else ","
    return " " if _most([_SPACES.search(body) for body in unquoted]) else ""


def _is_one_decimal_column(bodies: Sequence[str], lines: Sequence[str]) -> bool:
    """Tell 12,5 from the two columns 12 and 5."""
    if not all(re.fullmatch(r"[-+\N{MINUS SIGN}]?[\d. ]+(,\d+([eE][-+]?\d+)?)?", body) for body in bodies):
        return False
    if any(sum(any(map(str.isalpha, cell)) for cell in line.split(",")) > 1 for line in lines[:_DATA_RUN]):
        return False  # two names
    padded = any(re.search(r"^-0,|,0\d", body) for body in bodies)
    whole = sum("," not in body for body in bodies) > max(1, len(bodies) / 200)
    one_name = not any("." in body for body in bodies) and _ONE_NAME.fullmatch(lines[0].strip())
    return padded or (bool(whole or one_name) and not _second_part_is_a_signal(bodies))


def _second_part_is_a_signal(bodies: Sequence[str]) -> bool:
    """Tell whether what follows the comma is a second column.

    Decimals jump about while the whole part moves; a second column goes on smoothly.
    """
    pairs = [pair.groups() for body in bodies if (pair := re.fullmatch(r"(-?[\d.]+), ?(\d+)", body))]
    second = np.array([float(after) for _, after in pairs])
    moves = [place for place in range(1, len(pairs)) if pairs[place][0] != pairs[place - 1][0]]
    return len(moves) > 10 and bool(np.abs(np.diff(second))[np.array(moves) - 1].mean() < second.std() / 2)


def _column_kind(cells: Sequence[str]) -> Kind:
    kinds = Counter(cell_kind(cell) for cell in cells if not is_missing(cell))
    return kinds.most_common(1)[0][0] if kinds else "empty"


def _with_header(layout: Layout, lines: Sequence[str]) -> Layout | None:
    start = _first_data_line(layout, lines)
    if start is None:
        return None
    width = len(layout.kinds)
    if layout.keys:
        spelled = {key.casefold(): key for line in lines[start : start + 50] for key, _ in _keys_and_values(line)}
        names = (["time"] if layout.stamped else []) + [spelled.get(key, key) for key in layout.keys]
        return replace(layout, names=tuple(names), first_row=start)
    if _is_numbered_header(layout.split(lines[start])):
        return replace(layout, names=("",) * width, first_row=start + 1)
    above = [(place, _names(layout, lines[place])) for place in range(start)]
    headers = [(place, names) for place, names in above if names]
    if not headers:
        while start and lines[start - 1].strip(" \t,;") and all(map(is_missing, layout.split(lines[start - 1]))):
            start -= 1  # the recording opens with a gap
        return replace(layout, names=("",) * width, first_row=start)
    place, names = headers[-1]
    if len(headers) > 1 and _are_units(names[layout.stamped :]):
        names = [f"{name} ({unit.strip('()[]')})" for name, unit in zip(headers[-2][1], names, strict=True)]
    if set(layout.split(lines[place + 1])) <= {"", "-"} and place + 2 == start:
        place += 1  # a rule under the names, or a row of units with none in it
    # Columns that only the header reaches, such as a label that most rows leave out.
    unfilled: tuple[Kind, ...] = ("empty",)
    kinds = layout.kinds + unfilled * (len(names) - width)
    return replace(layout, kinds=kinds, names=tuple(name.removesuffix(" ()") for name in names), first_row=place + 1)


def _are_units(cells: Sequence[str]) -> bool:
    return _most([_UNIT_CELL.fullmatch(cell) for cell in cells if cell])


def _first_data_line(layout: Layout, lines: Sequence[str]) -> int | None:
    """Find the first whole row of data. A first line that was cut off lacks cells."""
    needed = max(place for place, kind in enumerate(layout.kinds) if kind == "number") + 1
    run: list[int] = []
    for place, line in enumerate(lines):
        cells = layout.split(line)
        if all(map(is_missing, cells[layout.stamped :])) or layout.is_for_another_sensor(cells):
            continue
        whole = len(cells) >= needed and (bool(run) or not layout.keys or bool(cells[layout.stamped]))
        run = [*run, place] if whole and layout.holds_values(cells) else []
        if len(run) == _DATA_RUN:
            break
    return run[0] if run else None


def _is_numbered_header(cells: list[str]) -> bool:
    """Recognise pandas's header for unnamed columns: 0, 1, 2, after an empty cell for its index."""
    numbers = cells[1:] if cells[0] == "" else cells
    return len(cells) > 1 and numbers == [str(number) for number in range(len(numbers))]


def _names(layout: Layout, line: str) -> list[str] | None:
    """Read the line as one name for each column, if it can be that."""
    if is_missing(line.strip()):
        return None
    line = line.lstrip("#% ")
    if layout.delimiter == " ":
        line = re.sub(r"\s+(?=[(\[])", "", line)
    cells = [cell.strip("'") for cell in layout.split(line)]
    if layout.stamped:
        cells[0] = "time"
    width = len(layout.kinds)
    while cells and not cells[-1]:
        cells.pop()
    named = [cell for cell in cells[layout.stamped :] if re.search(r"[^\W\d_]", cell) and cell_kind(cell) == "text"]
    used = [place for place, kind in enumerate(layout.kinds) if kind != "empty"]
    values = [cell for cell in cells[layout.stamped :] if cell_kind(cell) in ("number", "stamp")]
    if len(named) <= len(values):
        return None
    if len(cells) == used[-1] and len(named) == len(cells) and line.startswith('"'):
        cells.insert(0, "")  # R leaves its row names unnamed
    if len(cells) <= used[-1] or len(named) < (len(used) - layout.stamped) / 2:
        return None
    if len(cells) > width and layout.delimiter == " ":
        return None  # a sentence
    return cells + [""] * (width - len(cells))


def _with_decimals(layout: Layout, lines: Sequence[str]) -> Layout:
    data = lines[layout.first_row :]
    rows = [layout.split(line) for line in data[:: max(1, len(data) // _SAMPLE_LINES)]]
    proven = [
        decimal_mark([row[place] for row in rows if len(row) > place]) if kind == "number" else None
        for place, kind in enumerate(layout.kinds)
    ]
    numbers = [cell for row in rows for cell in row if is_number(cell)]
    commas = next((cell for cell in numbers if "," in cell), "")
    usual = next((mark for mark in proven if mark), "," if commas and layout.delimiter != "," else ".")
    doubtful = "" if any(proven) else commas
    # Where semicolons are usual, so is 1.234 for 1234.
    if layout.delimiter == ";" and not doubtful and "," not in proven:
        unproven = [place for place, kind in enumerate(layout.kinds) if kind == "number" and not proven[place]]
        doubtful = next((row[p] for row in rows for p in unproven if p < len(row) and "." in row[p]), "")
    return replace(layout, decimals=tuple(mark or usual for mark in proven), doubtful_number=doubtful)
