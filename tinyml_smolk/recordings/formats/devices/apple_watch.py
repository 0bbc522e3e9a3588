"""Reads the ECG files of Apple Health's export.

Their keys are in the phone's language, so the values are recognised.
"""

import re
from collections.abc import Sequence
from pathlib import Path

from tinyml_smolk.recordings.formats.layout import Layout
from tinyml_smolk.recordings.formats.tables import layout_below, table_source
from tinyml_smolk.recordings.source import Source

_RATE = re.compile(r'[^,;\t]+[,;\t]"?(\d{3}(?:[.,]\d+)?)\s*[^\W\d]+\.?"?[,;\t]*')
_MICROVOLTS = re.compile(r'[^,;\t]+[,;\t]"?([\u00b5\u03bcu]V|мкВ)"?[,;\t]*')


def read(path: Path, lines: Sequence[str]) -> Source | None:
    place = next((place for place, line in enumerate(lines[:20]) if _MICROVOLTS.fullmatch(line)), 0)
    rates = list(filter(None, map(_RATE.fullmatch, lines[:place])))
    if not rates or not any(re.search(r"Watch\d", line) for line in lines[:place]):
        return None
    first_row = next((row for row in range(place + 1, len(lines)) if lines[row].strip(",;\t ")), len(lines))
    # The one column has the phone's decimal mark, which is not quoted even when it is a comma.
    body = lines[first_row:]
    mark = "," if sum(bool(re.search(r",\d", line)) for line in body) > sum("." in line for line in body) else "."
    layout = Layout(kinds=("number",), decimals=(mark,), names=("Lead I",), first_row=first_row)
    if body and body[0][-1] in ",;\t" and not (mark == "," == body[0][-1]):  # padded by a spreadsheet
        layout = layout_below(path, lines, first_row, ["Lead I"])
    source = table_source(path, lines, layout, float(rates[-1][1].replace(",", ".")), "Apple Watch ECG")
    source.describe(1, alias="ECG", unit="uV")
    return source
