"""All that a stream has brought so far, one row for each of the sensor's samples."""

import collections
import dataclasses
import struct
from typing import NamedTuple

import numpy as np

from device_bench.protocol import Kind, Message
from device_bench.stream import readings
from exporters.bundle import Streaming
from tinyml_smolk.hardware.sensors import MOTION_AXES, PULSE_HZ, Units, sensor_named
from tinyml_smolk.recordings import Recording
from tinyml_smolk.signal import sliding
from tinyml_smolk.signal.conditioning import resampling_ratio
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of

NO_PREDICTION = -1
PREDICTION = np.dtype([("probability", "<f4"), ("mask", "u1")])


class Window(NamedTuple):
    run_start: int  # the row at which the board's filter started
    end: int  # where the window ends, in samples at the model's rate since run_start


class Piece(NamedTuple):
    first: int
    mask: np.ndarray  # or the labels
    values: np.ndarray  # (results, values)


class Work(NamedTuple):
    """What the board's signal path has cost since it was started."""

    samples: int
    cycles: int
    waits: int  # flash wait states that an emulator counts apart


def _empty_row(columns: tuple[str, ...], channels: int) -> np.ndarray:
    """Makes a row with a field for each of the sensor's columns, and `prepared` with a value for each channel.

    An artifact segmenter fills `probability`, `mask` and `bpm`. Any other model fills `label`, and the values.
    """
    floats = [*((name, "f4") for name in (*columns, "probability", "bpm")), ("prepared", "f4", (channels,))]
    row = np.zeros((), [*floats, ("mask", "i1"), ("label", "i2")])
    for name, *_ in floats:
        row[name] = np.nan
    row["mask"], row["label"] = NO_PREDICTION, readings.WAITING
    return row


class Timeline:
    """Rows beyond `limit` are kept only because the board's filter has seen them.

    `channel_columns` names the sensor's column for each channel, as the bundle's library record does.
    """

    def __init__(
        self,
        spec: SignalSpec,
        sensor: str,
        limit: int | None = None,
        streaming: Streaming | None = None,
        rate_hz: int = PULSE_HZ,
        channel_columns: tuple[str, ...] = (),
    ) -> None:
        self.spec, self.sensor, self.limit, self.rate_hz = spec, sensor, limit, rate_hz
        self._record = sensor_named(sensor)
        self.is_wide = bool(channel_columns)
        self.channel_columns = channel_columns or ("raw",)
        self.columns = self._record.columns(len(spec.channels)) if self.is_wide else ("raw", "red")
        self._empty_row = _empty_row(self.columns, len(spec.channels))
        self.units = Units(0, self._record.polarity)  # until the board says
        self.lowest = self._record.lowest  # likewise, since a MAX30102's no-finger level follows its settings
        self.has_steps = streaming is not None
        # About how much unbroken signal the first prediction needs.
        lead_in = streaming.lag + streaming.step + spec.smoothing if streaming else spec.window
        lead_in = sliding.span(spec) if spec.kind.tracks_rate else lead_in
        self.lead_in_seconds = lead_in / spec.rate_hz
        self.received = 0  # rows up to here have arrived, or are known to be lost
        self.predictions: dict[Window, list[Piece]] = collections.defaultdict(list)
        self.longest_delay: int | None = None  # rows from a sample to its prediction, after a run's first ones
        self.first_prediction_row: int | None = None  # how many rows had arrived by then
        self.first_heart_rate_row: int | None = None
        self.heart_rates: dict[int, float] = {}  # bpm, by the row at which its 8 s end
        self.tracked_rows: list[int] = []  # those rows, with the ones at which the board knew no rate
        self.newest_bpm: float | None = None  # None while the board does not know
        self.work: dict[int, Work] = {}  # for each start of the board, by its first row
        self.starts = [0]  # the rows from which the board has counted its samples
        self.run_start = 0
        self._rows = np.full(4096, self._empty_row)
        self._values = np.zeros((0, task_of(spec).width(spec)), np.float32)
        self._assembler = readings.Assembler(task_of(spec).width(spec))
        self._arrived = 0
        self._first_window: Window | None = None  # the first labelled window of the newest run
        self._origin = 0  # the row of the board's sample 0
        self._changed_from = 0
        self._up, self._down = resampling_ratio(self.rate_hz, spec.rate_hz)

    def __len__(self) -> int:
        return self.received if self.limit is None else min(self.received, self.limit)

    @property
    def is_full(self) -> bool:
        return len(self) == self.limit

    @property
    def lost(self) -> int:
        return len(self) - self._arrived

    def rows(self, start: int = 0) -> np.ndarray:
        """A copy, in which lost samples are empty and those without signal are marked."""
        context = max(0, start - sliding.flat_samples(self.rate_hz))
        rows = self._rows[context : len(self)].copy()
        unusable = self._unusable(rows)
        rows["mask"][unusable], rows["label"][unusable] = sliding.NO_SIGNAL, readings.NO_SIGNAL
        rows[np.isnan(rows[self.columns[0]])] = self._empty_row
        return rows[start - context :]

    def values(self, start: int = 0) -> np.ndarray:
        """`(rows, values)`, which mean something where a row's label does."""
        known = self._values[start : len(self)]
        return np.pad(known, ((0, len(self) - start - len(known)), (0, 0)), constant_values=np.nan)

    def awaits_window(self) -> bool:
        """Whether the newest run's last whole window has yet to be labelled."""
        first_end = sliding.span(self.spec)
        if self.spec.kind.tracks_rate:  # its spans lie on the stream's whole seconds
            first_end += -(-((self._origin - self.run_start) % self.rate_hz) * self._up // self._down)
        beyond_first = (len(self) - self.run_start) * self._up // self._down - first_end
        end = first_end + beyond_first - beyond_first % sliding.hop(self.spec)
        return beyond_first >= 0 and Window(self.run_start, end) not in self.predictions

    def recording(self, start: int, stop: int) -> Recording:
        """Gives the model's channels in its own units, as the board's signal path got them."""
        rows = self._rows[start : min(stop, self.received)]
        samples = np.array([rows[column] for column in self.channel_columns], np.float64)
        counts = ~np.isin(self.channel_columns, MOTION_AXES)
        samples[counts] = self.units.gain * (samples[counts] - self.units.zero)
        return Recording("the stream", samples, self.rate_hz, self.spec.channels, out_of_range=self._out_of_range(rows))

    def first_usable_row(self) -> int:
        return int(np.argmin(self.recording(0, self.received).no_signal()))

    def _out_of_range(self, rows: np.ndarray) -> np.ndarray:
        sensor = dataclasses.replace(self._record, lowest=self.lowest)
        return sensor.out_of_range(rows["raw"]) if "raw" in self.columns else np.zeros(len(rows), bool)

    def _unusable(self, rows: np.ndarray) -> np.ndarray:
        flat = np.all([sliding.flat(rows[column], self.rate_hz) for column in self.channel_columns], axis=0)
        return flat | self._out_of_range(rows)

    def take_first_change(self) -> int:
        """The first row that may have changed since the last call."""
        first, self._changed_from = min(self._changed_from, len(self)), len(self)
        return max(0, first - sliding.flat_samples(self.rate_hz))  # a flat stretch is recognised in hindsight

    def add_gap(self, count: int) -> None:
        """Lost rows, after which the board counts its samples from 0 again."""
        self._span(self.received, self.received + count)
        self._rows[self.received :] = self._empty_row
        self.received = self._origin = self.run_start = self.received + count
        self.starts.append(self._origin)
        self.newest_bpm = None

    def add(self, event: Message) -> None:
        if event.kind == Kind.SAMPLES:
            counts = np.frombuffer(event.payload, "<u4", offset=4).reshape(-1, 2)
            first = int.from_bytes(event.payload[:4], "little")
            self._add_samples(first, counts[:, : 2 if self._record.has_red else 1])
        elif event.kind == Kind.ROWS:
            first, width = struct.unpack_from("<II", event.payload)
            self._add_samples(first, np.frombuffer(event.payload, "<f4", offset=8).reshape(-1, width))
        elif event.kind == Kind.PREPARED:
            run_start, first = struct.unpack_from("<II", event.payload)
            if self.run_start != self._origin + run_start:
                self.run_start, self.newest_bpm = self._origin + run_start, None
            prepared = np.frombuffer(event.payload, "<f4", offset=8).reshape(-1, len(self.spec.channels))
            self._spread("prepared", self.run_start, first, prepared)
        elif event.kind == Kind.VERDICTS:
            self._add_predictions(event.payload)
        elif event.kind == Kind.RESULT_WORDS:
            if batch := self._assembler.add(event.payload):
                self._add_results(*batch)
        elif event.kind == Kind.HEART_RATE:
            self._add_heart_rate(*struct.unpack_from("<If", event.payload))
        elif event.kind == Kind.WORK and not self.is_full:
            self.work[self._origin] = Work(*struct.unpack_from("<IQQ", event.payload))

    def _add_samples(self, number: int, samples: np.ndarray) -> None:
        first = self._origin + number
        rows = self._span(first, first + len(samples))
        for column, values in zip(self.columns, samples.T, strict=False):  # one analog signal leaves `red` empty
            rows[column] = values
        self.received = max(self.received, first + len(samples))
        self._arrived += max(0, min(len(self) - first, len(samples)))

    def _add_predictions(self, payload: bytes) -> None:
        run_start, end, first = struct.unpack_from("<III", payload)
        run_start += self._origin
        predictions = np.frombuffer(payload, PREDICTION, offset=12)
        self._spread("probability", run_start, first, predictions["probability"])
        self._spread("mask", run_start, first, predictions["mask"])
        self._keep(
            Window(run_start, end), Piece(first, predictions["mask"], predictions["probability"][:, None]), first
        )

    def _add_results(self, run_start: int, end: int, first: int, records: np.ndarray) -> None:
        run_start += self._origin
        span = sliding.span(self.spec)
        # Where windows overlap, each after a run's first labels only the samples that are new in it.
        overlap = max(0, span - sliding.hop(self.spec)) if first else 0
        start, stop = (run_start + self.first_row(first + offset) for offset in (overlap, span * len(records)))
        if span > 1 and self.limit is not None and stop > self.limit:
            return
        places = ((np.arange(start, stop) - run_start) * self._up // self._down - first) // span
        self._span(start, stop)["label"] = records["label"][places]
        if stop > len(self._values):
            self._values = np.pad(self._values, ((0, stop), (0, 0)), constant_values=np.nan)
        self._values[start:stop] = records["values"][places]
        self._keep(Window(run_start, end), Piece(first, records["label"], records["values"]), first + span - 1)

    def _keep(self, window: Window, piece: Piece, waited_from: int) -> None:
        run_start = window.run_start
        self.predictions[window].append(piece)
        if self.first_prediction_row is None:
            self.first_prediction_row = self.received
        if self._first_window is None or self._first_window.run_start != run_start:
            self._first_window = window
        if window != self._first_window:
            self.longest_delay = max(self.longest_delay or 0, self.received - run_start - self.first_row(waited_from))

    def _add_heart_rate(self, end: int, bpm: float) -> None:
        row, self.newest_bpm = self._origin + end, bpm or None
        if self.limit is not None and row > self.limit:
            return
        self.tracked_rows.append(row)
        if bpm:
            self.first_heart_rate_row = self.first_heart_rate_row or self.received
            self.heart_rates[row] = bpm
            self._span(row, row + self.rate_hz)["bpm"] = bpm

    def first_row(self, model_sample: int) -> int:
        """Counted from its run's start."""
        return -(-model_sample * self._down // self._up)

    def _spread(self, field: str, run_start: int, first: int, values: np.ndarray) -> None:
        """Each row takes the model-rate value at or before its time, as in `smolk segment`."""
        start, stop = self.first_row(first), self.first_row(first + len(values))
        places = np.arange(start, stop) * self._up // self._down - first
        self._span(run_start + start, run_start + stop)[field] = values[places]

    def _span(self, start: int, stop: int) -> np.ndarray:
        if stop > len(self._rows):
            self._rows = np.concatenate([self._rows, np.full(stop, self._empty_row)])
        self._changed_from = min(self._changed_from, start)
        return self._rows[start:stop]
