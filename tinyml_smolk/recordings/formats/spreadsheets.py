"""Turns a sheet of an .xlsx workbook into tab-separated text, so that it reads as its CSV would."""

import datetime
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tinyml_smolk.errors import InputError
from tinyml_smolk.recordings.formats.cells import is_number

# Everything but the sheets is held in memory.
MAX_SHARED_BYTES = 64 * 2**20
MAX_ROW_BYTES = 4 * 2**20
MAX_ROWS = 2**20  # Excel's own limit

_SAMPLE_ROWS = 200


def is_workbook(path: Path, archive: zipfile.ZipFile) -> bool:
    names = archive.namelist()
    if "xl/workbook.bin" in names or {"mimetype", "content.xml"} <= set(names):
        raise InputError(f"{path} is a kind of spreadsheet that cannot be read.", "Save the sheet as .xlsx or CSV.")
    if "xl/workbook.xml" not in names:
        return False
    held = (
        entry for entry in archive.infolist() if not entry.filename.startswith(("xl/worksheets/sheet", "xl/charts/"))
    )
    if sum(entry.file_size for entry in held) > MAX_SHARED_BYTES:
        raise InputError(f"{path} holds over {MAX_SHARED_BYTES // 2**20} MiB of text.", "Save the sheet as CSV.")
    return True


def require_short_rows(path: Path, archive: zipfile.ZipFile) -> None:
    """Refuse a workbook with a very long row, since a row is parsed whole in memory."""
    for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/")):
        with archive.open(name) as sheet:
            while len(chunk := sheet.read(MAX_ROW_BYTES)) == MAX_ROW_BYTES:
                if b"row>" not in chunk and b"row " not in chunk:
                    raise InputError(f"{path} has a row of over {MAX_ROW_BYTES // 2**20} MiB.", "Save it as CSV.")


def sheet_as_text(file: Path, shown: Path, sheet_name: str) -> Iterator[bytes]:
    """Yield the named sheet, or else the only one with a column of numbers. Formulas give their saved values."""
    import openpyxl

    with file.open("rb") as content, warnings.catch_warnings(action="ignore"):  # of styles that it does not know
        book = openpyxl.load_workbook(content, read_only=True, data_only=True, keep_links=False)
        sheet, width = _choose_sheet(shown, book.worksheets, sheet_name), 0
        for cells in itertools.islice(_rows(sheet), MAX_ROWS):
            width = max(width, len(cells))
            yield ("\t".join(cells + [""] * (width - len(cells))) + "\n").encode()


def _choose_sheet(shown: Path, sheets: list[Any], name: str) -> Any:
    if name:
        found = [sheet for sheet in sheets if sheet.title.casefold() == name.casefold()]
    else:
        found = sheets if len(sheets) == 1 else [sheet for sheet in sheets if _holds_samples(sheet)]
    if len(found) != 1:
        cause = f"has no sheet {name!r}" if name else f"has {len(found) or 'no'} sheets of samples"
        listed = ", ".join(f"{shown}/{sheet.title}" for sheet in (found or sheets)[:10])
        raise InputError(f"{shown} {cause}.", f"Name one: {listed}.")
    return found[0]


def _holds_samples(sheet: Any) -> bool:
    rows = itertools.islice(_rows(sheet), _SAMPLE_ROWS)
    return sum(any(map(is_number, cells)) for cells in rows) > _SAMPLE_ROWS / 4


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # many programs state them wrongly
    for row in sheet.iter_rows(values_only=True):
        cells = [_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime | datetime.time):
        return value.isoformat(timespec="microseconds")
    if isinstance(value, datetime.timedelta):
        return (datetime.datetime(2000, 1, 1) + value).isoformat(timespec="microseconds")
    return "" if value is None else " ".join(str(value).replace("\t", " ").splitlines())
