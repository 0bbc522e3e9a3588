"""Replays a stream's raw samples through the desktop's signal path and ONNX Runtime."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from device_bench.stream import readings
from device_bench.stream.timeline import Piece, Timeline, Window
from exporters.bundle import Bundle
from exporters.checks.input_range import check_input_range, signal_windows
from tinyml_smolk.inference.local_models import stream_model
from tinyml_smolk.inference.segmenting import segment_recording
from tinyml_smolk.models.onnx_model import OnnxModel
from tinyml_smolk.progress import track
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.stretches import held, shortest_seconds
from tinyml_smolk.signal import pulse_guard, sliding
from tinyml_smolk.signal.conditioning import RESAMPLING_REACH, stages
from tinyml_smolk.tasks import decide, task_of


class Match(NamedTuple):
    """How the board's results compare with the desktop's. None where there is nothing to compare."""

    agreement: float | None  # the share of verdicts that are equal
    rms_error: float | None = None  # of the probabilities or values; not for a mask
    outside_range: float | None = None  # the share of the model's input outside its calibrated range


def compare_with_desktop(timeline: Timeline, bundle: Bundle) -> Match:
    outside = check_input_range(bundle.manifest, "the stream", _model_windows(timeline))
    return _match(timeline, bundle)._replace(outside_range=outside)


def _model_windows(timeline: Timeline) -> Iterator[np.ndarray]:
    """Yields stacks of the conditioned signal that the board's model ran on."""
    spec = timeline.spec
    for run, level, origin in _runs(timeline):
        signal = stages(origin + level, timeline.rate_hz, spec).signal[: max(window.end for window in run)]
        yield from signal_windows(np.atleast_2d(signal), spec.window)


def _match(timeline: Timeline, bundle: Bundle) -> Match:
    if not timeline.spec.kind.marks_artifacts:
        return _compare_results(timeline, OnnxModel(bundle.onnx_path))
    if bundle.manifest.streaming:
        return Match(_agreement_with_segment(timeline, bundle))
    return Match(_agreement_by_window(timeline, OnnxModel(bundle.onnx_path)))


def _compare_results(timeline: Timeline, model: OnnxModel) -> Match:
    spec, kind = timeline.spec, timeline.spec.kind
    equal, errors = [np.zeros(0, bool)], [np.zeros(0)]
    for piece, values, verdicts in _desktop_results(timeline, model):
        judged = piece.mask >= readings.NO_LABEL
        errors.append((piece.values - values)[judged].ravel())
        if kind.has_verdicts:
            ours = piece.mask if kind.exclusive else readings.over_thresholds(piece.values, spec)
            equal.append((ours == verdicts.reshape(ours.shape))[judged].ravel())
    same, off = np.concatenate(equal), np.concatenate(errors)
    return Match(float(same.mean()) if len(same) else None, float(np.sqrt(np.mean(off**2))) if len(off) else None)


def _desktop_results(timeline: Timeline, model: OnnxModel) -> Iterator[tuple[Piece, np.ndarray, np.ndarray]]:
    """Each of the board's pieces, with the desktop's values and verdicts for it."""
    spec, task = timeline.spec, task_of(timeline.spec)
    stepped = stream_model(model, None) if timeline.has_steps else None
    for run, level, origin in _runs(timeline):
        windows = list(run)
        # Zeros push a run's last outputs through the steps, on the board as here.
        signal = stages(origin + level, timeline.rate_hz, spec).signal[: windows[-1].end]
        whole = None if stepped is None else stepped(signal[None])[None]
        for window in windows:
            start = window.end - spec.window if whole is None else 0
            if start < 0:
                continue
            outputs = model.predict(signal[None, None, start : window.end]) if whole is None else whole
            values, verdicts = task.results(outputs, spec), decide(outputs, spec)
            if task.per_sample:
                values = task.at_samples(values, spec)
                verdicts = task.at_samples(verdicts, spec)[0] if task.has_verdicts else verdicts
            for piece in timeline.verdicts[window]:
                part = slice(piece.first - start, piece.first - start + len(piece.mask))
                yield piece, values[0, part], verdicts[part]


def _runs(timeline: Timeline) -> Iterator[tuple[Iterator[Window], np.ndarray, float]]:
    """Each run's windows, its samples less the first, and that first sample."""
    windows = sorted(timeline.verdicts)
    last_ends = dict(windows)
    steps = track(windows, "Replaying in ONNX Runtime", len(windows))
    for run_start, run in itertools.groupby(steps, lambda window: window.run_start):
        samples = _samples_of_run(timeline, run_start, last_ends[run_start])
        yield run, samples - samples[0], samples[0]


def _agreement_with_segment(timeline: Timeline, bundle: Bundle) -> float | None:
    masks = timeline.rows()["mask"]
    judged = np.flatnonzero(np.isin(masks, (sliding.CLEAN, sliding.ARTIFACT)))
    if not len(judged) or timeline.received < shortest_seconds(timeline.spec) * timeline.rate_hz:
        return None
    raw = timeline.raw(0, timeline.received)
    samples = timeline.units.gain * (raw[None] - timeline.units.zero)
    recording = Recording("the stream", samples, timeline.rate_hz, ("raw",), out_of_range=timeline.out_of_range(raw))
    return float(np.mean(segment_recording(bundle.onnx_path, recording).verdicts[judged] == masks[judged]))


def _agreement_by_window(timeline: Timeline, model: OnnxModel) -> float | None:
    """A slow board skips windows, so the desktop runs exactly those that the board did."""
    spec, equal, total = timeline.spec, 0, 0
    for run, level, origin in _runs(timeline):
        prepared = stages(origin + level, timeline.rate_hz, spec)
        signal, barred = prepared.signal, ~pulse_guard.allowed(level, timeline.rate_hz, prepared.filtered, spec)
        for window in run:
            start = window.end - spec.window
            mask = task_of(spec).at_samples(decide(model.predict(signal[None, None, start : window.end]), spec), spec)[
                0
            ]
            mask[barred[start : window.end]] = sliding.ARTIFACT
            for first, verdicts, _ in timeline.verdicts[window]:
                equal += int(np.sum(mask[first - start :][: len(verdicts)] == verdicts))
                total += len(verdicts)
    return equal / total if total else None


def _samples_of_run(timeline: Timeline, run_start: int, length: int) -> np.ndarray:
    """The raw samples behind a run's first `length` model-rate ones, as the board's filter is given them."""
    count = timeline.first_row(length + RESAMPLING_REACH) + RESAMPLING_REACH
    raw = timeline.raw(run_start, run_start + count)
    raw = np.pad(raw, (0, count - len(raw)), constant_values=np.nan)
    absent = np.isnan(raw) | timeline.out_of_range(raw)
    raw[0], absent[0] = np.nan_to_num(raw[absent.argmin()]), False  # the link may have lost the first samples
    return timeline.units.gain * (held(raw, absent) - timeline.units.zero)
