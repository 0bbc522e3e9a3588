"""The stream file, which docs/reference/protocol.md describes."""

import array
import itertools
import math
import os
import re
from pathlib import Path

import numpy as np

from device_bench.stream import readings
from device_bench.stream.timeline import NO_PREDICTION, Timeline
from tinyml_smolk.csv_output import as_text
from tinyml_smolk.errors import InputError
from tinyml_smolk.files import unused_name, writing
from tinyml_smolk.hardware.sensors import MOTION_AXES, sensor_named
from tinyml_smolk.progress import note
from tinyml_smolk.recordings.formats.devices.stream_file import STREAM_VERSION
from tinyml_smolk.spec import SignalSpec

MASK_COLUMNS = "probability,mask,heart_rate_bpm"
MOST_TIME_PLACES = 6  # for a rate such as 119 Hz, whose times have no last digit
ONE_SIGNAL_VERSION = 2  # the oldest that holds a stream of one channel


class StreamFile:
    """A row is written as soon as it arrives, and again when its prediction does, so a crash loses no sample."""

    def __init__(self, path: Path, timeline: Timeline, model_hash: str, source: str) -> None:
        self._path, self._timeline = path, timeline
        has_own_level = timeline.lowest != sensor_named(timeline.sensor).lowest
        version = STREAM_VERSION if timeline.is_wide or has_own_level else ONE_SIGNAL_VERSION
        title = f"# tinyml-smolk stream {version} rate_hz={timeline.rate_hz}"
        title += f" sensor={timeline.sensor} model={model_hash}"
        if has_own_level:
            title += f" no_finger={timeline.lowest}"
        head = f"{title}{f' source={source}' if source else ''}\n{_columns(timeline)}\n".encode()
        self._offsets = array.array("q", [len(head)])  # where each row starts, and where the last one ends
        with writing(self._path):
            path.parent.mkdir(parents=True, exist_ok=True)
            _set_aside(path)
            self._file = path.open("wb")
            self._file.write(head)
            self._file.flush()

    def update(self) -> None:
        first = self._timeline.take_first_change()
        lines = _lines(self._timeline, first)
        start = self._offsets[first]
        self._offsets[first:] = array.array("q", itertools.accumulate(map(len, lines), initial=start))
        with writing(self._path):
            self._file.seek(start)
            self._file.write(b"".join(lines))
            self._file.truncate()

    def close(self) -> None:
        with writing(self._path), self._file:
            self.update()
            os.fsync(self._file.fileno())


def require_file_name(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not an ordinary file.", "Give --out a file name.")


def _set_aside(path: Path) -> None:
    """A recording of a person cannot be made again, so an earlier file is renamed and not replaced."""
    if path.exists() and path.stat().st_size:
        kept = unused_name(path)
        path.rename(kept)
        note(f"The earlier {path} is kept as {kept}.")


def _columns(timeline: Timeline) -> str:
    spec = timeline.spec
    prepared = [f"prepared_{column}" for column in timeline.channel_columns] if timeline.is_wide else ["prepared"]
    signals = ",".join(["time_s", *timeline.columns, *prepared])
    if spec.kind.marks_artifacts:
        return f"{signals},{MASK_COLUMNS}"
    prefix = "p" if spec.kind.has_labels else "out"
    return ",".join([signals, "label", *(f"{prefix}_{_plain(name)}" for name in spec.classes)])


def _lines(timeline: Timeline, first: int) -> list[bytes]:
    rows, spec = timeline.rows(first), timeline.spec
    if spec.kind.marks_artifacts:
        results = [_mask_cells(*row) for row in rows[["probability", "mask", "bpm"]].tolist()]
    else:
        pairs = zip(rows["label"].tolist(), timeline.values(first), strict=True)
        results = [_result_cells(label, values, spec) for label, values in pairs]
    exact = (places for places in range(2, MOST_TIME_PLACES) if 10**places % timeline.rate_hz == 0)
    styles = [f".{next(exact, MOST_TIME_PLACES)}f"]
    styles += [".5f" if column in MOTION_AXES else ".0f" for column in timeline.columns]
    styles += [".4f"] * len(spec.channels)
    times = np.arange(first, first + len(rows)) / timeline.rate_hz
    signals = np.column_stack([times, *(rows[column] for column in timeline.columns), rows["prepared"]])
    return [
        f"{','.join(map(_cell, cells, styles))},{result}\n".encode()
        for cells, result in zip(signals.tolist(), results, strict=True)
    ]


def _mask_cells(probability: float, mask: int, bpm: float) -> str:
    return f"{_cell(probability, '.4f')},{'' if mask == NO_PREDICTION else mask},{_cell(bpm, '.1f')}"


def _result_cells(label: int, values: np.ndarray, spec: SignalSpec) -> str:
    cells = (_cell(value, ".6g") if label >= readings.NO_LABEL else "" for value in values.tolist())
    return ",".join([as_text(_plain(readings.label_text(label, values, spec))), *cells])


def _plain(name: str) -> str:
    """Without what a reader of CSV would take for the end of a cell."""
    return re.sub(r'[,;"\t\r\n]', "_", name)


def _cell(value: float, style: str) -> str:
    return "" if math.isnan(value) else format(value, style)
