"""Running a model of any task over a whole recording, with the windows that a live board would use."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tinyml_smolk.csv_output import as_text, write_csv
from tinyml_smolk.inference import local_models
from tinyml_smolk.inference.classifying import classify_recording, window_spans
from tinyml_smolk.inference.segmenting import VERDICT_NAMES, fitted_to, mask_names, segment_recording
from tinyml_smolk.metrics.classes import class_flags
from tinyml_smolk.models.predictors import Predictor, predict_windows, signal_predictor
from tinyml_smolk.progress import track
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.reading import open_recording
from tinyml_smolk.recordings.stretches import continued, cut, usable_stretches
from tinyml_smolk.results import LabelledSpan, PredictResult, WindowResult
from tinyml_smolk.signal import sliding
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of
from tinyml_smolk.tasks.segmentation import ARTIFACT

__all__ = ["Prediction", "predict_recording"]

_BATCH = 32


@dataclass(frozen=True)
class Prediction:
    """A row for each window, or for each position along time. Stretches with no signal have no rows."""

    model: str
    spec: SignalSpec
    recording: Recording
    spans: np.ndarray  # (rows, 2): starts and ends in seconds
    values: np.ndarray  # (rows, names): probabilities, or values in the model's units
    flags: np.ndarray | None  # bool (rows, verdict_names): the verdicts that hold; None if the task has none
    unreadable: np.ndarray | None = None  # bool (rows,): windows with no credible heartbeat, if the model needs one
    outside_range: float | None = None  # the share of the input outside a bundle's calibrated range

    @property
    def readable(self) -> list[bool]:
        return [True] * len(self.spans) if self.unreadable is None else (~self.unreadable).tolist()

    @property
    def names(self) -> tuple[str, ...]:
        return task_of(self.spec).names(self.spec)

    @property
    def verdict_names(self) -> tuple[str, ...]:
        return mask_names(self.spec) if self.spec.kind.marks_artifacts else self.names

    def labels(self) -> list[list[str]]:
        """The verdicts of each row, by name."""
        flags = np.zeros((len(self.spans), 0)) if self.flags is None else self.flags
        return [list(itertools.compress(self.verdict_names, row)) for row in flags.tolist()]

    def segments(self) -> list[LabelledSpan]:
        """Each unbroken run of one verdict, where exactly one holds in each row."""
        if self.flags is None:
            return []
        verdicts, (starts, ends) = self.flags.argmax(1), self.spans.T
        breaks = (np.diff(verdicts) != 0) | (starts[1:] - ends[:-1] > ends[:-1] - starts[:-1])
        edges = [0, *(np.flatnonzero(breaks) + 1).tolist(), len(verdicts)]
        return [
            {
                "start": round(float(starts[first]), 4),
                "end": round(float(ends[stop - 1]), 4),
                "label": self.verdict_names[verdicts[first]],
            }
            for first, stop in itertools.pairwise(edges)
        ]

    def summary(self) -> dict[str, dict[str, float]]:
        measures = {"mean": np.mean, "median": np.median, "min": np.min, "max": np.max}
        summary = {
            name: {key: float(measure(column)) for key, measure in measures.items()}  # type: ignore[operator]
            for name, column in zip(self.names, self.values.T, strict=True)
        }
        if self.flags is not None:
            for name in self.names:
                summary[name]["fraction"] = float(self.flags[:, self.verdict_names.index(name)].mean())
        return self._with_released_key(summary)

    def _with_released_key(self, by_name: dict[str, Any]) -> dict[str, Any]:
        """Programs read any mask's figures under `artifact`, so they stand there too."""
        return by_name | {ARTIFACT: by_name[self.names[0]]} if self.spec.kind.marks_artifacts else by_name

    def to_dict(self) -> PredictResult:
        result: PredictResult = {
            "model": self.model,
            "task": self.spec.task,
            "channels": list(self.recording.channels),
            "rate_hz": self.recording.rate_hz,
            "seconds": self.recording.seconds,
            "outside_range": self.outside_range,
            "names": list(self.names),
            "summary": self.summary(),
        }
        if not self.spec.kind.per_sample:
            result["windows"] = list(self._windows())
            return result
        result["times"] = self.spans[:, 0].round(6).tolist()
        columns = dict(zip(self.names, self.values.T.tolist(), strict=True))
        if self.flags is None:
            result["values"] = columns
        else:
            result["probabilities"], result["segments"] = self._with_released_key(columns), self.segments()
        return result

    def _windows(self) -> Iterator[WindowResult]:
        rows = zip(self.spans.round(3).tolist(), self.values, self.labels(), self.readable, strict=True)
        for (start, end), row, labels, readable in rows:
            named = dict(zip(self.names, row.tolist(), strict=True))
            if self.flags is None:
                yield {"start": start, "end": end, "values": named}
            else:
                yield {"start": start, "end": end, "labels": labels, "probabilities": named, "readable": readable}

    def write_csv(self, path: str | Path) -> None:
        """`start_s,end_s` for a window or `time_s` for a position, `label` if there are verdicts, and each name."""
        times = ("time_s",) if self.spec.kind.per_sample else ("start_s", "end_s")
        columns = {name: seconds.round(6).tolist() for name, seconds in zip(times, self.spans.T, strict=False)}
        if self.flags is not None:
            columns["label"] = [
                as_text("+".join(labels)) or ("none" if readable else "unreadable")
                for labels, readable in zip(self.labels(), self.readable, strict=True)
            ]
        rows = zip(*columns.values(), *(map("{:.7g}".format, x) for x in self.values.T), strict=True)
        write_csv(path, [*columns, *self.names], rows)


def predict_recording(
    model: str | Path | Predictor,
    recording: str | Path | Recording,
    *,
    rate_hz: float | None = None,
    column: str | None = None,
    invert: bool = False,
    out: str | Path | None = None,
) -> Prediction:
    """A model's results over a recording, also written to the CSV file `out` if one is given.

    Verdicts are those of `classify_recording` or `segment_recording`, where one of them takes the model.
    `rate_hz`, `column` and `invert` apply when `recording` is a path.
    """
    model = signal_predictor(model)
    recording = open_recording(recording, model.spec.channels, rate_hz, column, invert, out)
    rows = _along_time if model.spec.kind.per_sample else _by_window
    result = Prediction(model.name, model.spec, recording, *rows(model, recording))
    if out is not None:
        result.write_csv(out)
    return result


_Rows = tuple[Any, ...]  # the fields of a Prediction from `spans` on


def _by_window(model: Predictor, recording: Recording) -> _Rows:
    if model.spec.kind.has_classes:
        classified = classify_recording(model, recording)
        return classified.spans, classified.probabilities, classified.flags, classified.unreadable
    windows, places = cut(recording, model.spec)
    return window_spans(recording, model.spec, places), predict_windows(model, windows, np.arange(len(windows))), None


def _along_time(model: Predictor, recording: Recording) -> _Rows:
    spec, task = model.spec, task_of(model.spec)
    stream = local_models.stream_model(model, None) if task.width(spec) == 1 and not spec.output_length else None
    times, results = [], []
    for stretch in usable_stretches(recording, spec):
        length = stretch.signal.shape[-1]
        if stream is None:
            places, found = _sliding_results(model, stretch.signal)
        else:
            places, found = np.arange(length), task.results(stream(stretch.signal)[None], fitted_to(length, spec))[0]
        times.append(stretch.start / recording.rate_hz + places / spec.rate_hz)
        results.append(found)
    starts, values = np.concatenate(times), np.concatenate(results)
    spans = np.stack([starts, starts + spec.seconds / task.length(spec)], 1)
    if not task.has_verdicts:
        return spans, values, None
    if task.exclusive:
        return spans, values, class_flags(values.argmax(1), spec)
    # A mask's verdicts also follow the rules for no pulse and no signal, and its smoothing may overshoot.
    firsts = np.ceil(starts * recording.rate_hz - 1e-6).astype(int)
    verdicts = segment_recording(model, recording).verdicts.take(firsts, mode="clip")
    return spans, values.clip(0, 1), verdicts[:, None] == np.array(list(VERDICT_NAMES))


def _sliding_results(model: Predictor, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each position's place in samples, and its results, from a window in which it has context on both sides."""
    spec, length = model.spec, signal.shape[-1]
    offsets = np.arange(task_of(spec).length(spec)) * (spec.window / task_of(spec).length(spec))
    steps = sliding.all_steps(length, spec)
    if length < spec.window:
        signal, steps = signal[:, continued(signal, spec)], [sliding.Step(spec.window, 0, length)]
    places, results = [], []
    for start in track(range(0, len(steps), _BATCH), "Running the model"):
        batch = steps[start : start + _BATCH]
        outputs = model.predict(np.stack([signal[:, step.end - spec.window : step.end] for step in batch]))
        for step, found in zip(batch, task_of(spec).results(outputs, spec), strict=True):
            at = step.end - spec.window + offsets
            owed = (at >= step.first) & (at < step.stop)
            places.append(at[owed])
            results.append(found[owed])
    return np.concatenate(places), np.concatenate(results)
