"""Replays a stream's raw samples through the desktop's signal path and ONNX Runtime."""

import itertools

import numpy as np

from device_bench.stream.timeline import Timeline
from exporters.bundle import Bundle
from tinyml_smolk import pulse_guard, sliding
from tinyml_smolk.decisions import decide
from tinyml_smolk.onnx_model import OnnxModel
from tinyml_smolk.preparation import RESAMPLING_REACH, stages
from tinyml_smolk.progress import track
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.stretches import held, shortest_seconds
from tinyml_smolk.segmenting import segment_recording
from tinyml_smolk.sensors import SENSOR_HZ


def agreement(timeline: Timeline, bundle: Bundle) -> float | None:
    """The share of the board's verdicts that equal the desktop's; None if there is nothing to compare."""
    if bundle.manifest.streaming:
        return _agreement_with_segment(timeline, bundle)
    return _agreement_by_window(timeline, OnnxModel(bundle.onnx_path))


def _agreement_with_segment(timeline: Timeline, bundle: Bundle) -> float | None:
    masks = timeline.rows()["mask"]
    judged = np.flatnonzero(np.isin(masks, (sliding.CLEAN, sliding.ARTIFACT)))
    if not len(judged) or timeline.received < shortest_seconds(timeline.spec) * SENSOR_HZ:
        return None
    raw = timeline.raw(0, timeline.received)
    samples = timeline.polarity * raw[None]
    recording = Recording("the stream", samples, SENSOR_HZ, ("raw",), out_of_range=timeline.out_of_range(raw))
    return float(np.mean(segment_recording(bundle.onnx_path, recording).verdicts[judged] == masks[judged]))


def _agreement_by_window(timeline: Timeline, model: OnnxModel) -> float | None:
    """A slow board skips windows, so the desktop runs exactly those that the board did."""
    spec, equal, total = timeline.spec, 0, 0
    windows = sorted(timeline.verdicts)
    last_ends = dict(windows)
    steps = track(windows, "Replaying in ONNX Runtime", len(windows))
    for run_start, run in itertools.groupby(steps, lambda window: window.run_start):
        level = _level_of_run(timeline, run_start, last_ends[run_start])
        prepared = stages(level, SENSOR_HZ, spec)
        signal, barred = prepared.signal, ~pulse_guard.allowed(level, SENSOR_HZ, prepared.filtered, spec)
        for window in run:
            start = window.end - spec.window
            mask = decide(model.predict(signal[None, None, start : window.end]), spec)[0]
            mask[barred[start : window.end]] = sliding.ARTIFACT
            for first, verdicts in timeline.verdicts[window]:
                equal += int(np.sum(mask[first - start :][: len(verdicts)] == verdicts))
                total += len(verdicts)
    return equal / total if total else None


def _level_of_run(timeline: Timeline, run_start: int, length: int) -> np.ndarray:
    """The raw samples behind a run's first `length` model-rate ones, as the board's filter is given them."""
    count = timeline.first_row(length + RESAMPLING_REACH) + RESAMPLING_REACH
    raw = timeline.raw(run_start, run_start + count)
    raw = np.pad(raw, (0, count - len(raw)), constant_values=np.nan)
    absent = np.isnan(raw) | timeline.out_of_range(raw)
    raw[0], absent[0] = np.nan_to_num(raw[absent.argmin()]), False  # the link may have lost the first samples
    return timeline.polarity * (held(raw, absent) - raw[0])
