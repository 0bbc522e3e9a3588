"""Gathers what the page draws, from a model's run over a recording or from a live stream."""

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from device_bench.stream import readings
from device_bench.stream.timeline import Timeline
from device_bench.view.series import Runs, Series
from tinyml_smolk.inference.predicting import run_model
from tinyml_smolk.inference.prediction import Prediction
from tinyml_smolk.inference.segmenting import hints_for
from tinyml_smolk.models.predictors import Predictor
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.labels import UNLABELLED
from tinyml_smolk.recordings.stretches import stretches
from tinyml_smolk.signal import sliding
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of

# What a model may say of a span besides a label. Labels have the codes of `recordings.labels`.
NO_SIGNAL, UNREADABLE, UNSURE = -2, -3, -4
OTHER_NAMES = {NO_SIGNAL: "no signal", UNREADABLE: "unreadable", UNSURE: "unsure"}
LIVE_SECONDS = 120  # how far back the page can look while a stream runs
_HEART_RATE = "heart rate"
_POINTS_PER_WINDOW = 64  # at which a window's one result is drawn


@dataclass(frozen=True)
class Tracks:
    raw: list[Series]  # one for each channel
    filtered: list[Series]
    outputs: list[Series]  # one for each of the model's values
    predicted: Runs
    heart_rate: Series | None = None
    beats: np.ndarray = field(default_factory=lambda: np.zeros(0))  # in seconds
    windows: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))  # a classifier's, in seconds
    hints: tuple[str, ...] = ()  # what to try, if most of the recording is flagged

    @property
    def extent(self) -> list[float]:
        return (self.predicted.edges[[0, -1]] / self.predicted.rate_hz).tolist()


def recording_tracks(model: Predictor, recording: Recording) -> Tracks:
    """Runs the model as `smolk segment` and `smolk predict` do."""
    spec, prediction = model.spec, run_model(model, recording)
    named = zip(recording.channels, recording.samples, strict=True)
    raw = [Series(name, samples, recording.rate_hz) for name, samples in named]
    named = zip(recording.channels, _filtered(recording, spec), strict=True)
    filtered = [Series(name, samples, spec.rate_hz) for name, samples in named]
    if spec.kind.tracks_rate:
        return Tracks(raw, filtered, [], _predicted(prediction), _each_second(prediction.heart_rate, recording))
    rate_hz = (task_of(spec).length(spec) if spec.kind.per_sample else _POINTS_PER_WINDOW) / spec.seconds
    rows = _rows_at(prediction.spans, rate_hz, math.ceil(recording.seconds * rate_hz))
    outputs = [
        Series(name, np.append(column, np.float32("nan"))[rows], rate_hz, is_averaged=spec.kind.has_labels)
        for name, column in zip(prediction.names, prediction.values.T, strict=True)
    ]
    if prediction.mask is None:
        windows = prediction.spans[:0] if spec.kind.per_sample else prediction.spans
        return Tracks(raw, filtered, outputs, _predicted(prediction), windows=windows)
    mask = prediction.mask
    predicted, heart_rate = _mask_runs(mask.labels, recording.rate_hz), _each_second(mask.heart_rate(), recording)
    return Tracks(raw, filtered, outputs, predicted, heart_rate, mask.beats(), hints=hints_for(model, recording, mask))


def live_tracks(timeline: Timeline) -> Tracks:
    """Copies the newest part of a stream, with the board's own results."""
    spec, rate_hz = timeline.spec, timeline.rate_hz
    first = max(0, len(timeline) - LIVE_SECONDS * rate_hz)
    rows = timeline.rows(first)

    def series(names: tuple[str, ...], values: np.ndarray) -> list[Series]:
        columns = np.atleast_2d(values.T)
        return [Series(name, column, rate_hz, first / rate_hz) for name, column in zip(names, columns, strict=True)]

    raw = series(spec.channels, np.stack([rows[column] for column in timeline.channel_columns], 1))
    filtered, names = series(spec.channels, rows["prepared"]), task_of(spec).names(spec)
    if spec.kind.marks_artifacts or spec.kind.tracks_rate:
        outputs = series(names, rows["probability"]) if spec.kind.marks_artifacts else []
        predicted, (bpm,) = _mask_runs(rows["mask"], rate_hz, first), series((_HEART_RATE,), rows["bpm"])
        return Tracks(raw, filtered, outputs, predicted, bpm)
    labels, values = rows["label"], timeline.values(first)
    known = labels >= readings.NO_LABEL
    codes = np.full(len(rows), UNLABELLED)
    if spec.kind.has_labels:
        codes[known] = (labels if spec.kind.exclusive else _bits(readings.over_thresholds(values, spec)))[known]
    codes[labels == readings.UNREADABLE] = UNREADABLE
    codes[labels == readings.NO_SIGNAL] = NO_SIGNAL
    outputs = series(names, np.where(known[:, None], values, np.nan))
    return Tracks(raw, filtered, outputs, Runs.of(codes, rate_hz, first))


def _each_second(heart_rate: np.ndarray, recording: Recording) -> Series:
    """Spreads rows of whole seconds and bpm over the recording."""
    bpm = np.full(math.ceil(recording.seconds) + 2, np.nan)
    bpm[np.rint(heart_rate[:, 0]).astype(int)] = heart_rate[:, 1]
    return Series(_HEART_RATE, bpm, 1, is_averaged=True)


def _filtered(recording: Recording, spec: SignalSpec) -> np.ndarray:
    """Gives the conditioned signal `(channels, time)` at the model's rate, with NaN between the stretches."""
    signal = np.full((len(recording.samples), math.ceil(recording.seconds * spec.rate_hz)), np.nan, np.float32)
    for stretch in stretches(recording, spec, recording.no_signal()):
        place = signal[:, round(stretch.start / recording.rate_hz * spec.rate_hz) :][:, : stretch.signal.shape[1]]
        place[:] = stretch.signal[:, : place.shape[1]]
    return signal


def _rows_at(spans: np.ndarray, rate_hz: float, count: int) -> np.ndarray:
    """Gives for each of `count` samples the newest row whose span holds it, or -1."""
    middles = (np.arange(count) + 0.5) / rate_hz
    rows = np.searchsorted(spans[:, 0], middles, "right") - 1
    return np.where(middles < spans[rows, 1] + 0.5 / rate_hz, rows, -1)


def _mask_runs(labels: np.ndarray, rate_hz: float, first: int = 0) -> Runs:
    runs = Runs.of(labels, rate_hz, first)
    return dataclasses.replace(runs, codes=np.where(runs.codes == sliding.NO_SIGNAL, NO_SIGNAL, runs.codes))


def _predicted(prediction: Prediction) -> Runs:
    """Gives the labels of any model but a segmenter. Each of a classifier's windows stays a run of its own."""
    spec, recording, flags = prediction.spec, prediction.recording, prediction.flags
    if flags is None:
        return Runs(np.array([0, recording.samples.shape[1]]), np.array([UNLABELLED]), recording.rate_hz)
    codes = np.append(flags.argmax(1) if spec.kind.exclusive else _bits(flags), NO_SIGNAL)
    rows = _rows_at(prediction.spans, recording.rate_hz, recording.samples.shape[1])
    if spec.kind.per_sample:
        return Runs.of(codes[rows], recording.rate_hz)
    for row, window in enumerate(prediction.windows()):
        if not window["readable"]:
            codes[row] = UNREADABLE
        elif window["unsure"]:
            codes[row] = UNSURE
    windows = Runs.of(rows, recording.rate_hz)
    return dataclasses.replace(windows, codes=codes[windows.codes])


def _bits(flags: np.ndarray) -> np.ndarray:
    """Gives a multi-label model's codes, which have a bit for each class."""
    return flags @ (1 << np.arange(flags.shape[1]))
