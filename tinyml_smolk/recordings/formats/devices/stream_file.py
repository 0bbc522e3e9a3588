"""Reads the files that `smolk stream` writes."""

import re
from collections.abc import Sequence
from pathlib import Path

from tinyml_smolk.recordings.formats.preamble import stated_rate
from tinyml_smolk.recordings.formats.tables import require_layout, table_source
from tinyml_smolk.recordings.source import Source
from tinyml_smolk.spec import require_known_version

STREAM_VERSION = 3

_TITLE = re.compile(r"#\s*tinyml-smolk stream (\d+)", re.I)


def read(path: Path, lines: Sequence[str]) -> Source | None:
    title = next(filter(None, map(_TITLE.search, lines[:20])), None)
    if title is None:
        return None
    require_known_version(f"The stream file {path}", int(title[1]), STREAM_VERSION)
    layout = require_layout(path, lines)
    source = table_source(path, lines, layout, stated_rate(lines[: layout.first_row]), "smolk stream file")
    sensor = re.search(r"sensor=([\w+]+)", title.string, re.I)
    source.sensor = sensor[1].lower() if sensor else "analog"
    if level := re.search(r"no_finger=(\d{1,6})", title.string, re.I):
        source.no_finger = int(level[1])
    for column in source.columns:
        if column.name == "time_s":
            source.describe(column.number, role="clock")
    return source
