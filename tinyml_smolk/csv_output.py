"""Writes CSV files in which no name can act as a spreadsheet's formula."""

import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path

from tinyml_smolk.files import write_atomically

# A cell begins a name. So may a semicolon, tab or line break inside it, since spreadsheets also split at those.
_FORMULA_START = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@])""")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def as_text(name: str) -> str:
    """Puts an apostrophe before what a spreadsheet would compute. A plain number, such as a class -1, stays."""
    return name if _NUMBER.fullmatch(name) else _FORMULA_START.sub(r"\1'", name.replace("\r", "\n"))


def write_csv(path: str | Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Writes the whole file or none of it. Any name in `rows` must have been through `as_text`."""
    write_atomically(Path(path), csv_text(header, rows))


def csv_text(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(as_text, header))
    writer.writerows(rows)
    return text.getvalue()
