"""Quickly reads a block of text whose every line is a whole row of plain values."""

import io
import re
from collections.abc import Sequence

import numpy as np

from tinyml_smolk.recordings.clocks.stamps import is_stamp
from tinyml_smolk.recordings.formats.layout import Layout
from tinyml_smolk.recordings.source import Column

_VALUE = re.compile(r"(?<=[=:\[])\s*[-+]?\d+(?:\.\d+)?")


def read_regular(block: str, layout: Layout, columns: Sequence[Column]) -> list[np.ndarray] | None:
    """Read the chosen columns' cells, or return None if anything in the block needs a closer look."""
    decimals = {layout.decimals[column.number - 1] for column in columns if column.kind == "number"}
    delimiter = "," if layout.keys else layout.delimiter or ";"
    if len(decimals) > 1 or delimiter in decimals or layout.tags:
        return None
    text = _without_keys(block, layout) if layout.keys else block
    content = (text.replace(" -> ", delimiter) if layout.stamped else text).encode()
    width, lines = len(layout.kinds), block.count("\n")
    if not content or not (delimiter == " " or _has_width(content, delimiter, width)):
        return None
    # The first column is always read, to notice a row such as "Mean,512" under the data.
    types: dict[int, type] = {0: float} if layout.kinds[0] == "number" else {}
    types |= {column.number - 1: float if column.kind == "number" else object for column in columns}
    import pandas as pd  # slow to import, and only text needs it

    try:
        table = pd.read_csv(
            io.BytesIO(content),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            usecols=None if delimiter == " " else list(types),
            dtype=types,
            decimal=decimals.pop() if decimals else ".",
            skipinitialspace=True,
        )
    except ValueError:
        return None
    empty = table.isna().to_numpy()
    if len(table) != lines or (delimiter == " " and (empty.any() or table.shape[1] != width)):
        return None
    if (valueless := np.flatnonzero(empty.all(1))).size:
        rows = block.split("\n")
        if any(layout.is_blank(line) for line in {rows[place] for place in valueless}):
            return None
    arrays = [table[c.number - 1] if c.kind == "number" else table[c.number - 1].fillna("") for c in columns]
    if any(
        c.kind == "stamp" and not is_stamp(cells.iloc[-1].strip()) for c, cells in zip(columns, arrays, strict=True)
    ):
        return None
    return [cells.to_numpy() for cells in arrays]


def _has_width(content: bytes, delimiter: str, width: int) -> bool:
    characters = np.frombuffer(content, np.uint8)
    marks = characters[(characters == ord(delimiter)) | (characters == ord("\n"))]
    return bool(np.array_equal(np.flatnonzero(marks == ord("\n")), np.arange(width - 1, len(marks), width)))


def _without_keys(block: str, layout: Layout) -> str:
    """Turn fields such as IR=1, red=2 into 1,2. The result is empty unless all lines are worded alike."""
    first = block[: block.find("\n")].rpartition(" -> ")[2]
    wording = _VALUE.split(first)
    if len(wording) != len(layout.keys) + 1 or not all(
        key in text.casefold() for key, text in zip(layout.keys, wording, strict=False)
    ):
        return ""
    opening, lines = " -> " if layout.stamped else "\n", block.count("\n")
    swaps = [(opening + wording[0], opening), *((text, ",") for text in wording[1:-1]), (wording[-1] + "\n", "\n")]
    block = "\n" + block
    for old, new in swaps:
        if block.count(old) != lines + (old == "\n"):
            return ""
        block = block.replace(old, new)
    return block[1:]
