"""Builds a tree of tables from JSON events: each array's items are the rows of one, and its keys the fields."""

import math
import re
from array import array
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tinyml_smolk.errors import InputError
from tinyml_smolk.recordings.clocks.stamps import StampReader, is_stamp
from tinyml_smolk.recordings.formats.cells import any_number
from tinyml_smolk.recordings.source import Kind, require_few_samples

MAX_DEPTH = 32
MAX_FIELDS = 2000
_MAX_WORDS = 1000
# Objects may stand for arrays: pandas keys the rows by number or time, and Firebase by 20 characters from a dash on.
_TIME_KEY = re.compile(r"\d{10,19}(\.\d+)?|\d{4}-\d\d-\d\d[T ]\d\d:.*")
_ROW_KEY = re.compile(rf"\d+|-[\w-]{{19}}|{_TIME_KEY.pattern}")


class Field:
    """Holds one key's values, with NaN in the rows that lack it. Words are places in `words`."""

    def __init__(self) -> None:
        self.values = array("d")
        self.kind: Kind = "empty"
        self.words: dict[str, int] = {}
        self._stamps = StampReader()

    def number_for(self, text: str) -> float:
        if self.kind in ("empty", "number"):
            value = any_number(text.strip()) if len(text) < 64 else None
            if value is not None or self.kind == "number":
                self.kind = self.kind if value is None or math.isnan(value) else "number"
                return math.nan if value is None else value
            self.kind = "stamp" if is_stamp(text) else "text"
        if self.kind == "stamp":
            return self._stamps.seconds(text)
        if len(self.words) < _MAX_WORDS:
            self.words.setdefault(text[:200], len(self.words))
        return self.words.get(text[:200], math.nan)

    def column(self, rows: int) -> np.ndarray:
        values = np.frombuffer(self.values)
        return values if len(values) == rows else np.append(values, np.full(rows - len(values), np.nan))


class Table:
    def __init__(self, name: str = "", parent: "Table | None" = None) -> None:
        self.name, self.parent = name, parent
        self.rows = 0
        self.fields: dict[str, Field] = {}
        self.children: dict[str, Table] = {}
        # For each array that was joined into this table: its first row here, and the parent's row that held it.
        self.starts, self.owners = array("q"), array("q")

    def lengths(self) -> np.ndarray:
        return np.diff(self.starts, append=self.rows)

    def parent_rows(self) -> np.ndarray:
        return np.repeat(self.owners, self.lengths())

    def descendants(self) -> Iterator["Table"]:
        yield self
        for child in self.children.values():
            yield from child.descendants()


class TableBuilder:
    """Gathers JSON events into tables, of which the root has a row for each document.

    Memory is 8 bytes a value, however the file is nested.
    """

    def __init__(self, path: Path) -> None:
        self.root = Table()
        self._path = path
        self._fields = self._values = 0
        # For each open bracket: its table, the keys that lead to it from the row, and whether it lists rows.
        self._open: list[tuple[Table, str, bool]] = [(self.root, "", True)]
        self._key: str | None = None

    def add(self, events: Iterable[tuple[str, Any]]) -> None:
        for event, value in events:
            table, prefix, lists_rows = self._open[-1]
            if event == "map_key":
                if self._key is None and not lists_rows and _ROW_KEY.fullmatch(value):
                    self._open[-1] = (self._child(table, prefix.removesuffix(".")), "", True)
                self._key = value[:200]
                continue
            if event in ("end_map", "end_array"):
                self._open.pop()
                self._key = ""
                continue
            table.rows += lists_rows
            if lists_rows and self._key and _TIME_KEY.fullmatch(self._key):
                self._store(table, "time", self._key)
            name = "" if lists_rows else f"{prefix}{self._key}"
            if event == "start_map":
                self._enter(table, name + "." if name else "", False)
            elif event == "start_array":
                self._enter(self._child(table, name), "", True)
            elif value is not None:
                self._store(table, name, value)
        require_few_samples(self._path, self._values)

    def _enter(self, table: Table, prefix: str, lists_rows: bool) -> None:
        if len(self._open) > MAX_DEPTH:
            raise InputError(f"{self._path} is nested over {MAX_DEPTH} deep.", "Save the samples in flat arrays.")
        self._open.append((table, prefix, lists_rows))
        self._key = None

    def _child(self, table: Table, name: str) -> Table:
        if name not in table.children:
            self._count_field()
            table.children[name] = Table(".".join(filter(None, (table.name, name))), table)
        child = table.children[name]
        child.starts.append(child.rows)
        child.owners.append(table.rows - 1)
        self._values += 1
        return child

    def _store(self, table: Table, name: str, value: Any) -> None:
        field = table.fields.get(name)
        if field is None:
            self._count_field()
            field = table.fields[name] = Field()
        if isinstance(value, str):
            value = field.number_for(value)
        elif field.kind == "empty":
            field.kind = "number"
        elif field.kind != "number":
            value = field.number_for(str(value))
        absent = table.rows - 1 - len(field.values)
        self._values += 1 + absent
        if absent > 0:
            require_few_samples(self._path, self._values)
            field.values.extend(array("d", [math.nan]) * absent)
        if absent >= 0:  # else the key is repeated
            field.values.append(value)

    def _count_field(self) -> None:
        self._fields += 1
        if self._fields > MAX_FIELDS:
            raise InputError(f"{self._path} has over {MAX_FIELDS:,} different keys.", "Save the samples in arrays.")
