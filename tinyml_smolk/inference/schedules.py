"""Chooses the windows that a model runs on in one stretch of a recording, and the outputs of each that count."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tinyml_smolk.inference.local_models import LocalModel, StreamModel, local_model, stream_model
from tinyml_smolk.models.predictors import BATCH, Predictor
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.stretches import Stretch, continued, cut_stretch, window_spans, window_starts
from tinyml_smolk.signal import sliding
from tinyml_smolk.signal.decision import smooth
from tinyml_smolk.signal.heartbeat_gate import readable
from tinyml_smolk.signal.motion_spectra import SPAN_SECONDS, motion_rhythms, motion_spectra, windows_each_second
from tinyml_smolk.signal.preparation import normalise
from tinyml_smolk.signal.rate_tracker import track_rates
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of

_SHORTEST_SMOOTHING = 5
_TRACKED_WINDOWS = 256  # in one batch
_ROUNDING = 1e-6
_STREAM_ROWS = 2**16  # in one batch, so that the times of a whole day are never in memory at once


class Rows(NamedTuple):
    """The results of one batch: a row for each window, or for each position along time."""

    spans: np.ndarray  # (rows, 2): starts and ends in seconds
    outputs: np.ndarray  # (rows, names): the model's own, after any smoothing or tracking
    unreadable: np.ndarray | None = None  # bool (rows,): the windows with no credible heartbeat
    marks: np.ndarray | None = None  # bool: a mask's decision for each sample that the batch covers


Schedule = Callable[[Stretch], Iterator[Rows]]


def schedule_for(model: Predictor, recording: Recording) -> Schedule:
    """Picks the schedule that a board would follow for this model."""
    spec = model.spec
    if spec.kind.tracks_rate:
        return functools.partial(_tracking, model, recording)
    if not spec.kind.per_sample:
        return functools.partial(_whole_windows, model, recording)
    if task_of(spec).width(spec) > 1 or spec.output_length:
        return functools.partial(_sliding, model, None, recording)
    if stream := stream_model(model):
        return functools.partial(_streaming, model, stream, recording)
    return functools.partial(_sliding, model, local_model(model), recording)


def _whole_windows(model: Predictor, recording: Recording, stretch: Stretch) -> Iterator[Rows]:
    """Gives one row for each window, and a window for each hop."""
    spec = model.spec
    starts = window_starts(stretch, spec, sliding.hop(spec))
    for first in range(0, len(starts), BATCH):
        windows, places = cut_stretch(stretch, recording.rate_hz, spec, starts[first : first + BATCH])
        batch = np.ascontiguousarray(windows)
        passed = readable(batch, recording.excerpts(places), recording.rate_hz, spec)
        yield Rows(window_spans(recording, spec, places), model.predict(batch), ~passed)


def _tracking(model: Predictor, recording: Recording, stretch: Stretch) -> Iterator[Rows]:
    """Gives a row for each whole second of the recording at which the tracker knows the heart rate."""
    start = stretch.start / recording.rate_hz
    first_second = math.ceil(start - _ROUNDING)
    skipped = math.ceil((first_second - start) * model.spec.rate_hz - _ROUNDING)
    windows = windows_each_second(stretch.signal, skipped)
    if not len(windows):
        return
    batches = [windows[index : index + _TRACKED_WINDOWS] for index in range(0, len(windows), _TRACKED_WINDOWS)]
    evidence = np.concatenate([model.predict(batch) for batch in batches])
    rates = track_rates(evidence, np.concatenate([motion_rhythms(motion_spectra(batch)) for batch in batches]))
    starts = first_second + np.flatnonzero(rates).astype(float)
    yield Rows(np.stack([starts, starts + SPAN_SECONDS], 1), rates[rates > 0, None])


def _streaming(model: Predictor, stream: StreamModel, recording: Recording, stretch: Stretch) -> Iterator[Rows]:
    """Computes each sample's output once, as the model's streaming form does."""
    spec, length = model.spec, stretch.signal.shape[-1]
    outputs = smooth(stream(stretch.signal), _with_smoothing_within(length, spec))
    for start in range(0, length, _STREAM_ROWS):
        batch = outputs[start : start + _STREAM_ROWS]
        spans = _spans(recording, stretch, spec, start + np.arange(len(batch)))
        yield Rows(spans, batch[:, None], marks=_marks(batch, spec))


def _sliding(model: Predictor, local: LocalModel | None, recording: Recording, stretch: Stretch) -> Iterator[Rows]:
    """Takes each position's outputs from a window in which it has context on both sides."""
    spec, task, signal = model.spec, task_of(model.spec), stretch.signal
    steps = sliding.all_steps(signal.shape[-1], spec)
    if signal.shape[-1] < spec.window:
        signal, steps = signal[:, continued(signal, spec)], [sliding.Step(spec.window, 0, signal.shape[-1])]
    offsets = np.arange(task.length(spec)) * spec.window / task.length(spec)
    for starts, first, stop in _batches(steps, spec.window):
        windows = np.stack([signal[:, start : start + spec.window] for start in starts])
        owed = (offsets >= first) & (offsets < stop)
        if local is None:
            whole = task.arranged(smooth(model.predict(windows), spec), spec)
            outputs, by_sample = whole[:, owed], task.at_samples(whole, spec)[:, first:stop]
        else:
            outputs = by_sample = _part_of_windows(local, windows, first, stop, spec)
        spans = _spans(recording, stretch, spec, np.add.outer(starts, offsets[owed]).ravel())
        yield Rows(spans, outputs.reshape(-1, task.width(spec)), marks=_marks(by_sample, spec))


def _batches(steps: list[sliding.Step], window: int) -> Iterator[tuple[list[int], int, int]]:
    """Groups the windows of which the same part counts. Gives their starts, and that part's first sample and stop."""

    def part(step: sliding.Step) -> tuple[int, int]:
        return step.first - step.end + window, step.stop - step.end + window

    for (first, stop), group in itertools.groupby(steps, part):
        starts = [step.end - window for step in group]
        for index in range(0, len(starts), BATCH):
            yield starts[index : index + BATCH], first, stop


def _part_of_windows(local: LocalModel, windows: np.ndarray, first: int, stop: int, spec: SignalSpec) -> np.ndarray:
    """Gives `[first:stop]` of the windows' smoothed outputs, from only the samples that those depend on."""
    # Near a window's end the smoothing fits its last `smoothing` samples, however few outputs are needed.
    low = max(0, min(first - spec.smoothing // 2, spec.window - spec.smoothing))
    high = min(spec.window, max(stop + spec.smoothing // 2, spec.smoothing))
    keeps_an_end = min(first - low, high - stop) < spec.smoothing // 2
    return smooth(local(normalise(windows, spec), low, high), spec, fit_ends=keeps_an_end)[:, first - low : stop - low]


def _with_smoothing_within(length: int, spec: SignalSpec) -> SignalSpec:
    """Shortens any smoothing that is longer than a stream of `length` samples."""
    if length >= spec.smoothing:
        return spec
    longest_odd = length - 1 + length % 2
    return dataclasses.replace(spec, smoothing=longest_odd if longest_odd >= _SHORTEST_SMOOTHING else 0)


def _spans(recording: Recording, stretch: Stretch, spec: SignalSpec, places: np.ndarray) -> np.ndarray:
    """Gives the spans of the positions that begin at `places`, which count the stretch's conditioned samples."""
    starts = stretch.start / recording.rate_hz + places / spec.rate_hz
    return np.stack([starts, starts + spec.seconds / task_of(spec).length(spec)], 1)


def _marks(smoothed: np.ndarray, spec: SignalSpec) -> np.ndarray | None:
    return np.greater(smoothed.ravel(), task_of(spec).thresholds(spec)) if spec.kind.marks_artifacts else None
