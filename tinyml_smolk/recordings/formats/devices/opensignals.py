"""Reads OpenSignals text files, from BITalino and biosignalsplux, where a line of JSON describes each device."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

from tinyml_smolk.recordings.formats.tables import layout_below, table_source
from tinyml_smolk.recordings.source import Source


def read(path: Path, lines: Sequence[str]) -> Source | None:
    if not any("opensignals text file format" in line.lower() for line in lines[:5]):
        return None
    place = next((place for place, line in enumerate(lines[:10]) if "{" in line), 0)
    try:
        header = json.JSONDecoder().raw_decode(lines[place][lines[place].index("{") :])[0]
        devices = sorted(header.values(), key=lambda device: device.get("position", 0))
        names = [str(name) for device in devices for name in device["column"]]
        rates = {float(device["sampling rate"]) for device in devices}
    except (ValueError, KeyError, TypeError, AttributeError):
        return None  # the general reader asks for what the header does not say
    if not names:
        return None
    first_row = next((row for row, line in enumerate(lines[:20]) if "endofheader" in line.lower()), place) + 1
    layout = layout_below(path, lines, first_row, names)
    source = table_source(path, lines, layout, rates.pop() if len(rates) == 1 else None, "OpenSignals")
    # A device's sensors are its last columns. Before them stand a sequence number that wraps, and the digital pins.
    sensors = [s for d in devices for s in ([None] * len(d["column"]) + d.get("sensor", []))[-len(d["column"]) :]]
    for column, sensor in zip(source.columns, sensors, strict=False):
        if sensor:
            source.describe(column.number, alias=str(sensor) if str(sensor).upper() != "RAW" else "")
        elif re.fullmatch(r"DI|[IO]\d", column.name):
            source.describe(column.number, role="bookkeeping")
    return source
