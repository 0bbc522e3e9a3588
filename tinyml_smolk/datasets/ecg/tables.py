"""Label tables, also after a spreadsheet has saved them again."""

import csv
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from tinyml_smolk.errors import InputError
from tinyml_smolk.recordings.formats.decoding import text_blocks
from tinyml_smolk.recordings.formats.opening import reading

_DELIMITERS = ",;\t|"
_HEAD_CHARACTERS = 2**16


def read_rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The line number and trimmed cells of every row that has any."""
    with reading(path):
        text = "".join(text_blocks(path))
        delimiter = max(_DELIMITERS, key=lambda candidate: _cell_count(text[:_HEAD_CHARACTERS], candidate))
        rows = _reader(text, delimiter)
        for cells in rows:
            trimmed = [cell.strip() for cell in cells]
            if any(trimmed):
                yield rows.line_num, trimmed


def read_columns(path: Path, columns: Sequence[str]) -> Iterator[tuple[int, dict[str, str]]]:
    """The line number and these cells of every row under the header, which may have titles above it."""
    wanted, rows = [_key(column) for column in columns], read_rows(path)
    absent = list(columns)
    for _, cells in rows:
        header = [_key(cell) for cell in cells]
        absent = min(absent, [name for name in columns if _key(name) not in header], key=len)
        if not absent:
            break
    else:
        raise InputError(f"{path} has no column {', '.join(absent)}.", "Use the table as it was published.")
    if twice := [name for name in columns if header.count(_key(name)) > 1]:
        raise InputError(f"{path} has the column {twice[0]} twice.", "Remove one.")
    places = [header.index(key) for key in wanted]
    for line, cells in rows:
        padded = cells + [""] * (len(header) - len(cells))
        if _key(padded[places[0]]) != wanted[0]:  # joined files repeat the header
            yield line, {name: padded[place] for name, place in zip(columns, places, strict=True)}


def whole_number(row: dict[str, str], column: str) -> int:
    """The value of a cell such as 15709, 15709.0 or 15709,0."""
    digits, _, decimals = row[column].replace(",", ".").partition(".")
    # Three zeros may be a group of thousands.
    if not digits.isdecimal() or decimals.strip("0") or len(decimals) == 3:
        raise InputError(f"its {column} is {row[column]!r}, not a whole number.")
    return int(digits)


def flag(row: dict[str, str], column: str) -> bool:
    word = row[column].casefold()
    if word not in ("true", "false", "1", "0", "yes", "no"):
        raise InputError(f"its {column} is {row[column]!r}, not True or False.")
    return word in ("true", "1", "yes")


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _cell_count(text: str, delimiter: str) -> int:
    """Cells in the rows of the commonest width: a delimiter that only occurs inside cells gives ragged rows."""
    widths = [len(cells) for cells in _reader(text, delimiter) if len(cells) > 1]
    return max((width * widths.count(width) for width in set(widths)), default=0)


def _key(name: str) -> str:
    return "".join(character for character in name.casefold() if character.isalnum())
