"""Replays a stream's raw samples through the desktop's signal path and ONNX Runtime."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from device_bench.stream import readings
from device_bench.stream.timeline import Piece, Timeline, Window
from exporters.bundle import Bundle
from exporters.checks.input_range import check_signal_range
from exporters.running import open_model
from tinyml_smolk.inference.local_models import stream_model
from tinyml_smolk.inference.predicting import run_model
from tinyml_smolk.inference.segmenting import segment_recording
from tinyml_smolk.models.predictors import Predictor
from tinyml_smolk.progress import track
from tinyml_smolk.recordings.stretches import held, shortest_seconds
from tinyml_smolk.signal import pulse_guard, sliding
from tinyml_smolk.signal.conditioning import RESAMPLING_HALF_WIDTH, stages
from tinyml_smolk.tasks import decide, task_of

SAME_RATE_BPM = 0.5


class Match(NamedTuple):
    """How the board's results compare with the desktop's. None where there is nothing to compare."""

    agreement: float | None  # the share of labels that are equal
    rms_error: float | None = None  # of the probabilities or values; not for a mask
    outside_range: float | None = None  # the share of the model's input outside its calibrated range


def compare_with_desktop(timeline: Timeline, bundle: Bundle) -> Match:
    if timeline.spec.kind.tracks_rate:
        return _compare_rates(timeline, open_model(bundle.onnx_path))
    spec, model = timeline.spec, open_model(bundle.onnx_path)
    as_segment = spec.kind.marks_artifacts and bundle.manifest.streaming
    signals, equal, errors = [], [np.zeros(0, bool)], [np.zeros(0)]
    for windows, level, origin in _runs(timeline):
        prepared = stages(origin + level, timeline.rate_hz, spec)
        # Zeros push a run's last outputs through the steps, on the board as here.
        signals.append(prepared.signal[:, : windows[-1].end])
        if as_segment:
            continue
        if spec.kind.marks_artifacts:
            barred = ~pulse_guard.allowed(level[0], timeline.rate_hz, prepared.filtered[0], spec)
        for piece, values, labels in _replay(timeline, model, windows, signals[-1]):
            if spec.kind.marks_artifacts:
                equal.append(piece.mask == labels | barred[piece.first : piece.first + len(labels)])
                continue
            predicted = piece.mask >= readings.NO_LABEL
            errors.append((piece.values - values)[predicted].ravel())
            if spec.kind.has_labels:
                ours = piece.mask if spec.kind.exclusive else readings.over_thresholds(piece.values, spec)
                equal.append((ours == labels.reshape(ours.shape))[predicted].ravel())
    same = _equal_to_segment(timeline, model) if as_segment else np.concatenate(equal)
    off = np.concatenate(errors)
    return Match(
        float(same.mean()) if len(same) else None,
        float(np.sqrt(np.mean(off**2))) if len(off) else None,
        check_signal_range(bundle.manifest, "the stream", signals),
    )


def _compare_rates(timeline: Timeline, model: Predictor) -> Match:
    """Compares each second that the board has tracked with `predict`'s. They agree if neither has a rate, too."""
    # The board's seconds count from its last start, which a reconnection moves.
    desktop: dict[int, float] = {}
    for start, stop in itertools.pairwise([*timeline.starts, timeline.received]):
        recording = timeline.recording(start, stop)
        if recording.seconds >= shortest_seconds(timeline.spec):
            rates = run_model(model, recording).heart_rate.tolist()
            desktop |= {start + round(second * timeline.rate_hz): bpm for second, bpm in rates}
    pairs = [(timeline.heart_rates.get(row, 0), desktop.get(row, 0)) for row in timeline.tracked_rows]
    ours, theirs = np.reshape(pairs, (-1, 2)).T
    off = (ours - theirs)[(ours > 0) & (theirs > 0)]
    return Match(
        float(np.mean(np.abs(ours - theirs) <= SAME_RATE_BPM)) if pairs else None,
        float(np.sqrt(np.mean(off**2))) if len(off) else None,
    )


def _replay(
    timeline: Timeline, model: Predictor, windows: list[Window], signal: np.ndarray
) -> Iterator[tuple[Piece, np.ndarray, np.ndarray]]:
    """Yields each of the board's pieces in a run, with the desktop's values and labels for it.

    A slow board skips windows, so this runs those that the board did, and not those of `predict`.
    """
    spec, task = timeline.spec, task_of(timeline.spec)
    stepped = stream_model(model) if timeline.has_steps else None
    whole = None if stepped is None else stepped(signal)[None]
    for window in track(windows, "Replaying in ONNX Runtime"):
        start = window.end - spec.window if whole is None else 0
        if start < 0:
            continue
        outputs = model.predict(signal[None, :, start : window.end]) if whole is None else whole
        values, labels = task.results(outputs, spec), decide(outputs, spec)
        if task.per_sample:
            values = task.at_samples(values, spec)
            labels = task.at_samples(labels, spec)[0] if task.has_labels else labels
        for piece in timeline.predictions[window]:
            part = slice(piece.first - start, piece.first - start + len(piece.mask))
            yield piece, values[0, part], labels[part]


def _runs(timeline: Timeline) -> Iterator[tuple[list[Window], np.ndarray, np.ndarray]]:
    """Yields each run's windows, its samples `(channels, time)` less the first, and that first sample."""
    for run_start, run in itertools.groupby(sorted(timeline.predictions), lambda window: window.run_start):
        windows = list(run)
        samples = _samples_of_run(timeline, run_start, windows[-1].end)
        yield windows, samples - samples[:, :1], samples[:, :1]


def _equal_to_segment(timeline: Timeline, model: Predictor) -> np.ndarray:
    """Tells for each sample that the board has labelled whether `segment` gives it the same label."""
    masks = timeline.rows()["mask"]
    labelled = np.flatnonzero(np.isin(masks, (sliding.CLEAN, sliding.ARTIFACT)))
    if not len(labelled) or timeline.received < shortest_seconds(timeline.spec) * timeline.rate_hz:
        return np.zeros(0, bool)
    recording = timeline.recording(0, timeline.received)
    return segment_recording(model, recording).verdicts[labelled] == masks[labelled]


def _samples_of_run(timeline: Timeline, run_start: int, length: int) -> np.ndarray:
    """The raw samples behind a run's first `length` model-rate ones, as the board's filter is given them."""
    count = timeline.first_row(length + RESAMPLING_HALF_WIDTH) + RESAMPLING_HALF_WIDTH
    recording = timeline.recording(run_start, run_start + count)
    samples, absent = recording.samples, recording.missing() | recording.out_of_range
    samples[:, 0], absent[0] = np.nan_to_num(samples[:, absent.argmin()]), False  # the link may have lost the first
    return np.pad(held(samples, absent), ((0, 0), (0, count - len(absent))), "edge")
