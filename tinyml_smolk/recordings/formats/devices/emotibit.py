"""Reads the packets on an EmotiBit's SD card, and the file for each signal that its DataParser makes of them."""

import re
from array import array
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tinyml_smolk.errors import InputError
from tinyml_smolk.recordings.formats.cells import any_number
from tinyml_smolk.recordings.formats.decoding import text_blocks
from tinyml_smolk.recordings.source import Column, Source, require_few_samples

# Time, packet number, number of values, type tag, protocol version, reliability, and then the values.
_PACKET = re.compile(r"(\d+),\d+,(\d+),([A-Z][A-Z0-9%]),\d+,\d+(?:,(.*))?")
_PULSES = {"PG": "PPG", "PI": "infrared", "PR": "red"}


def read_packets(path: Path, lines: Sequence[str]) -> Source | None:
    packets = list(filter(None, map(_PACKET.fullmatch, lines[:200])))
    if len(packets) <= len(lines[:200]) / 2 or "TypeTag" in lines[0]:
        return None
    streams = {tag: (array("d"), array("d")) for tag in _PULSES}
    for block in text_blocks(path):
        for packet in filter(None, map(_PACKET.fullmatch, block.split("\n"))):
            cells = (packet[4] or "").split(",")
            if packet[3] in streams and len(cells) == int(packet[2]):
                times, values = streams[packet[3]]
                values.extend(float(cell) if cell.isdecimal() else any_number(cell) or np.nan for cell in cells)
                times.extend([float(packet[1])] * len(cells))
        require_few_samples(path, sum(len(values) for _, values in streams.values()))
    columns: list[Column] = []
    arrays: list[np.ndarray] = []
    for tag, (times, values) in streams.items():
        if values and not any(column.rows == len(values) for column in columns):
            arrays.append(np.array(times))
            columns.append(Column(len(arrays), f"{tag} time", unit="ms", role="clock", rows=len(values)))
        if values:
            arrays.append(np.array(values))
            columns.append(Column(len(arrays), tag, alias=_PULSES[tag], rows=len(values)))
    if not columns:
        raise InputError(f"{path} holds EmotiBit packets, but none of PPG.", "Record with the PPG sensor on.")
    return Source(columns, lambda chosen: [arrays[column.number - 1] for column in chosen], "EmotiBit packets")


def describe(source: Source) -> None:
    names = ["".join(column.words) for column in source.columns]
    if not {"emotibittimestamp", "typetag"} <= set(names):
        return
    source.format = "EmotiBit"
    for column, name in zip(source.columns, names, strict=True):
        if name == "emotibittimestamp":
            source.describe(column.number, role="clock", unit="ms")
        elif name in ("packetnumber", "datalength", "protocolversion", "datareliability"):
            source.describe(column.number, role="bookkeeping")
        elif name.upper() in _PULSES:
            source.describe(column.number, alias=_PULSES[name.upper()])
