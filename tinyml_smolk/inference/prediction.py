"""What a model gave for a recording, and its forms as JSON and CSV."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tinyml_smolk.csv_output import as_text, write_csv
from tinyml_smolk.inference.doubt import close_calls, reason_for_doubt
from tinyml_smolk.inference.masks import Mask, mask_names
from tinyml_smolk.recordings import Recording
from tinyml_smolk.results import LabelledSpan, PredictResult, WindowResult
from tinyml_smolk.signal.motion_spectra import SPAN_SECONDS
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of
from tinyml_smolk.tasks.segmentation import ARTIFACT


@dataclass(frozen=True)
class Prediction:
    """A row for each window, or for each position along time. Stretches with no signal have no rows.

    A heart rate model has a row for each second at which it knows the rate.
    """

    model: str
    spec: SignalSpec
    recording: Recording
    spans: np.ndarray  # (rows, 2): starts and ends in seconds
    values: np.ndarray  # (rows, names): probabilities, or values in the model's units
    flags: np.ndarray | None  # bool (rows, verdict_names): the labels that apply; None if the task has none
    unreadable: np.ndarray | None = None  # bool (rows,): windows with no credible heartbeat, if the model needs one
    outside_range: float | None = None  # the share of the input outside a bundle's calibrated range
    outputs: np.ndarray | None = None  # what a classifier returned, which may be logits
    mask: Mask | None = None  # a segmenter's label for each of the recording's samples, and the clean beats

    @property
    def readable(self) -> list[bool]:
        return [True] * len(self.spans) if self.unreadable is None else (~self.unreadable).tolist()

    @property
    def doubt(self) -> str:
        """Says why a classifier's label for the whole recording is unsure; empty if it is not."""
        if not self.spec.kind.has_classes:
            return ""
        readable = self.readable
        return reason_for_doubt(self.values[readable], self.spans[readable], self.recording.seconds, self.spec)

    @property
    def names(self) -> tuple[str, ...]:
        return task_of(self.spec).names(self.spec)

    @property
    def verdict_names(self) -> tuple[str, ...]:
        return mask_names(self.spec) if self.spec.kind.marks_artifacts else self.names

    @property
    def heart_rate(self) -> np.ndarray:
        """For a heart rate model, `(rows, 2)`: each second at which it knows the rate, and that rate in bpm."""
        return np.stack([self.spans[:, 1], self.values[:, 0]], 1) if self.spec.kind.tracks_rate else np.zeros((0, 2))

    @property
    def coverage(self) -> float:
        """The share of the seconds that have a heart rate, from the end of the first span on."""
        return len(self.heart_rate) / max(len(self.heart_rate), int(self.recording.seconds) - SPAN_SECONDS + 1, 1)

    def labels(self) -> list[list[str]]:
        """Names the labels of each row."""
        flags = np.zeros((len(self.spans), 0)) if self.flags is None else self.flags
        return [list(itertools.compress(self.verdict_names, row)) for row in flags.tolist()]

    def segments(self) -> list[LabelledSpan]:
        """Gives each unbroken run of one label, where exactly one holds in each row."""
        if self.flags is None:
            return []
        labels, (starts, ends) = self.flags.argmax(1), self.spans.T
        breaks = (np.diff(labels) != 0) | (starts[1:] - ends[:-1] > ends[:-1] - starts[:-1])
        edges = [0, *(np.flatnonzero(breaks) + 1).tolist(), len(labels)]
        return [
            {
                "start": round(float(starts[first]), 4),
                "end": round(float(ends[stop - 1]), 4),
                "label": self.verdict_names[labels[first]],
            }
            for first, stop in itertools.pairwise(edges)
        ]

    def summary(self) -> dict[str, dict[str, float]]:
        if not len(self.values):
            return {}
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
        if self.spec.kind.tracks_rate:
            result["heart_rate"], result["coverage"] = self.heart_rate.round(1).tolist(), self.coverage
        if self.spec.kind.has_classes:
            result["unsure"] = bool(self.doubt)
        if not self.spec.kind.per_sample:
            result["windows"] = list(self.windows())
            return result
        result["times"] = self.spans[:, 0].round(6).tolist()
        columns = dict(zip(self.names, self.values.T.tolist(), strict=True))
        if self.flags is None:
            result["values"] = columns
        else:
            result["probabilities"], result["segments"] = self._with_released_key(columns), self.segments()
        return result

    def windows(self) -> Iterator[WindowResult]:
        """Describes each row of a task that gives one for each window."""
        rows = zip(self.spans.round(3).tolist(), self.values, self.labels(), self.readable, strict=True)
        for (start, end), row, labels, readable in rows:
            named = dict(zip(self.names, row.tolist(), strict=True))
            if self.flags is None:
                yield {"start": start, "end": end, "values": named}
                continue
            yield {
                "start": start,
                "end": end,
                "labels": labels,
                "probabilities": named,
                "readable": readable,
                "unsure": not readable or bool(close_calls(row[None], self.spec)[0]),
            }

    def write_csv(self, path: str | Path) -> None:
        """`start_s,end_s` for a window or `time_s` for a position, `label` if there are labels, and each name."""
        times = ("time_s",) if self.spec.kind.per_sample else ("start_s", "end_s")
        columns = {name: seconds.round(6).tolist() for name, seconds in zip(times, self.spans.T, strict=False)}
        if self.flags is not None:
            columns["label"] = [
                as_text("+".join(labels)) or ("none" if readable else "unreadable")
                for labels, readable in zip(self.labels(), self.readable, strict=True)
            ]
        rows = zip(*columns.values(), *(map("{:.7g}".format, x) for x in self.values.T), strict=True)
        write_csv(path, [*columns, *self.names], rows)
