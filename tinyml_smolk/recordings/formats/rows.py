"""Reads chosen columns of a text file: regular blocks through pandas, all others line by line."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.recordings.clocks.stamps import StampReader
from tinyml_smolk.recordings.formats.cells import LEAD_OFF, is_missing, is_number, to_number
from tinyml_smolk.recordings.formats.layout import Layout, cell_kind
from tinyml_smolk.recordings.formats.regular_rows import read_regular
from tinyml_smolk.recordings.source import Column

# Up to this many blank rows together are spacing. More are a gap, as spreadsheets save empty cells.
MAX_SPACING_ROWS = 3
MAX_UNREADABLE_SHARE = 0.05
_SMALL_BLOCK = 2**15  # characters


class _Tally:
    """Counts how often something odd happened, and notes where first."""

    def __init__(self) -> None:
        self.count = 0
        self.first = ""

    def add(self, line_number: int, text: str = "") -> None:
        self.count += 1
        self.first = self.first or f"line {line_number}" + (f": {text[:40]!r}" if text else "")


class RowReader:
    def __init__(self, path: Path, layout: Layout, columns: Sequence[Column], vocabulary: list[str]) -> None:
        self._path, self._layout, self._columns = path, layout, columns
        self._places = [column.number - 1 for column in columns]
        self._vocabulary = vocabulary
        self._codes: dict[str, int] = {}
        self._stamps = [StampReader() for _ in columns]
        self._line_number = layout.first_row
        self._rows = 0
        self._waiting_blanks = 0
        self._blank, self._worded, self._unreadable = _Tally(), _Tally(), _Tally()

    def read(self, blocks: Iterable[str]) -> list[np.ndarray]:
        pieces: list[list[np.ndarray]] = [[] for _ in self._columns]
        for block in blocks:
            for cells in self._parts(block):
                for index, values in enumerate(cells):
                    pieces[index].append(self._to_array(index, values))
        return [np.concatenate(pieces.pop(0)) for _ in self._columns]

    def report(self, timed: bool) -> list[str]:
        """Refuse or warn about what could not be read, and return notes on what was passed over."""
        unreadable = f"Unreadable rows in {self._path}: {self._unreadable.count:,} (first {self._unreadable.first})"
        if self._unreadable.count > max(1, MAX_UNREADABLE_SHARE * self._rows):
            raise InputError(f"{unreadable}.", "Give every row the same cells and one number format.")
        if self._unreadable.count:
            warnings.warn(f"{unreadable}; they count as gaps.", SmolkWarning, stacklevel=2)
        notes = []
        if self._worded.count:
            notes.append(f"Lines of text passed over: {self._worded.count:,} (first {self._worded.first}).")
        if self._blank.count and not timed:
            notes.append(
                f"Blank rows passed over: {self._blank.count:,} (first {self._blank.first}). "
                "If they are lost samples, write NaN in them."
            )
        return notes

    def _parts(self, block: str, divisible: bool = True) -> Iterator[list[np.ndarray]]:
        """Yield a block's columns. An irregular block is read in small parts, so an odd line slows only its own."""
        cells = None if self._waiting_blanks else read_regular(block, self._layout, self._columns)
        if cells is None and divisible and len(block) > _SMALL_BLOCK:
            start = 0
            while start < len(block):
                stop = block.find("\n", start + _SMALL_BLOCK) + 1 or len(block)
                yield from self._parts(block[start:stop], divisible=False)
                start = stop
            return
        cells = cells or self._line_by_line(block)
        self._line_number += block.count("\n")
        self._rows += len(cells[0])
        yield cells

    def _line_by_line(self, block: str) -> list[np.ndarray]:
        rows: list[list[float | str]] = []
        gap: list[float | str] = [math.nan if column.kind == "number" else "" for column in self._columns]
        for line_number, line in enumerate(block.split("\n")[:-1], self._line_number + 1):
            if self._layout.is_blank(line):
                self._waiting_blanks += 1
                continue
            row = self._row(line, line_number, gap)
            if row is not None and self._waiting_blanks and (rows or self._rows):
                if self._waiting_blanks > MAX_SPACING_ROWS:
                    rows += [gap] * self._waiting_blanks
                else:
                    for back in range(self._waiting_blanks, 0, -1):
                        self._blank.add(line_number - back)
            self._waiting_blanks = 0
            if row is not None:
                rows.append(row)
        return [
            np.array([row[index] for row in rows], float if column.kind == "number" else object)
            for index, column in enumerate(self._columns)
        ]

    def _row(self, line: str, line_number: int, gap: list[float | str]) -> list[float | str] | None:
        """Read the chosen values of a line, or return None if it is a message and not a sample."""
        layout, width = self._layout, len(self._layout.kinds)
        cells = layout.split(line)
        if layout.keys and line.rstrip().endswith(LEAD_OFF) and not any(map(str.isalpha, line)):
            return [cells[0] if column.kind == "stamp" else math.nan for column in self._columns]
        if layout.is_for_another_sensor(cells):
            return None
        if self._is_message(cells, line):
            self._worded.add(line_number, line)
            return None
        # A row with cells too many or too few was cut or run together, so none of its cells can be trusted.
        if any(cells[width:]) or (len(cells) < width and "number" in layout.kinds[len(cells) :]):
            if not all(map(is_missing, cells)):
                self._unreadable.add(line_number, line)
            return gap
        row: list[float | str] = []
        for column, place in zip(self._columns, self._places, strict=True):
            cell = cells[place] if place < len(cells) else ""
            value = to_number(cell, layout.decimals[place]) if column.kind == "number" else cell
            if value is None:
                self._unreadable.add(line_number, cell)
            row.append(math.nan if value is None else value)
        return row

    def _is_message(self, cells: list[str], line: str) -> bool:
        """Tell whether a line opens with a word where a value belongs, as comments, headers and summaries do."""
        first = int(self._layout.stamped)
        if self._layout.keys:  # other readings may have lines of their own
            return not any(cells[place] for place in self._places if first <= place < len(cells))
        if first and not cells[0]:
            return True
        opening = cells[first]
        if opening.removeprefix("-")[:1].isdigit() or cell_kind(opening) != "text":
            return False
        if line.startswith("#") or not any(map(is_number, cells)):
            return True
        damaged_value = len(cells) == len(self._layout.kinds) and any(map(str.isdigit, opening))
        return self._layout.kinds[first] in ("number", "stamp") and not damaged_value

    def _to_array(self, index: int, values: np.ndarray) -> np.ndarray:
        kind = self._columns[index].kind
        if kind == "stamp":
            return self._stamps[index](values.tolist())
        if kind == "number":
            return values
        import pandas as pd  # slow to import, and only text needs it

        places, words = pd.factorize(values)
        return np.array([self._code(word.strip()) for word in words], np.float64)[places]

    def _code(self, word: str) -> float:
        if not word:
            return math.nan
        if word not in self._codes:
            self._codes[word] = len(self._vocabulary)
            self._vocabulary.append(word)
        return self._codes[word]
