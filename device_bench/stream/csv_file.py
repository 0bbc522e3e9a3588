"""The stream file, which docs/protocol.md describes."""

import array
import contextlib
import itertools
import math
import os
from collections.abc import Iterator
from pathlib import Path

from device_bench.stream.timeline import NO_VERDICT, Timeline
from tinyml_smolk.errors import InputError
from tinyml_smolk.progress import note
from tinyml_smolk.recordings.text import STREAM_VERSION
from tinyml_smolk.sensors import SENSOR_HZ

COLUMNS = "time_s,raw,red,prepared,probability,mask,heart_rate_bpm"


class StreamFile:
    """A row is written as soon as it arrives, and again when its verdict does, so a crash loses no sample."""

    def __init__(self, path: Path, timeline: Timeline, model_hash: str, source: str) -> None:
        self._path, self._timeline = path, timeline
        title = (
            f"# tinyml-smolk stream {STREAM_VERSION} rate_hz={SENSOR_HZ} sensor={timeline.sensor} model={model_hash}"
        )
        head = f"{title}{f' source={source}' if source else ''}\n{COLUMNS}\n".encode()
        self._offsets = array.array("q", [len(head)])  # where each row starts, and where the last one ends
        with self._writing():
            path.parent.mkdir(parents=True, exist_ok=True)
            _set_aside(path)
            self._file = path.open("wb")
            self._file.write(head)
            self._file.flush()

    def update(self) -> None:
        first = self._timeline.take_first_change()
        lines = [_line(index, *row) for index, row in enumerate(self._timeline.rows(first).tolist(), first)]
        start = self._offsets[first]
        self._offsets[first:] = array.array("q", itertools.accumulate(map(len, lines), initial=start))
        with self._writing():
            self._file.seek(start)
            self._file.write("".join(lines).encode())
            self._file.truncate()

    def close(self) -> None:
        with self._writing(), self._file:
            self.update()
            os.fsync(self._file.fileno())

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write {self._path} ({error.strerror}).", "Check the path, its permissions and the free space."
            ) from error


def require_file_name(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not an ordinary file.", "Give --out a file name.")


def _set_aside(path: Path) -> None:
    """A recording of a person cannot be made again, so an earlier file is renamed and not replaced."""
    if path.exists() and path.stat().st_size:
        names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in itertools.count(1))
        kept = next(name for name in names if not os.path.lexists(name))
        path.rename(kept)
        note(f"The earlier {path} is kept as {kept}.")


def _line(index: int, raw: float, red: float, prepared: float, probability: float, mask: int, bpm: float) -> str:
    cells = (_cell(raw, ".0f"), _cell(red, ".0f"), _cell(prepared, ".4f"), _cell(probability, ".4f"))
    return f"{index / SENSOR_HZ:.2f},{','.join(cells)},{'' if mask == NO_VERDICT else mask},{_cell(bpm, '.1f')}\n"


def _cell(value: float, style: str) -> str:
    return "" if math.isnan(value) else format(value, style)
