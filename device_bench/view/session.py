"""Answers the page's questions about one recording or stream, and makes its edits."""

import secrets
import threading
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from device_bench.view.commands import Given, architecture, next_command
from device_bench.view.label_file import LabelFile, label_choices, label_name
from device_bench.view.series import Runs, Series, finite_list
from device_bench.view.tracks import OTHER_NAMES, Tracks, recording_tracks
from tinyml_smolk.errors import InputError
from tinyml_smolk.metrics.segmentation import score_masks
from tinyml_smolk.models.predictors import Predictor
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.labels import UNLABELLED
from tinyml_smolk.signal import sliding
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of

if TYPE_CHECKING:
    from tinyml_smolk.models.base import Model

Json = dict[str, Any]
_MOST_BEATS = 400  # more would only blur into a band
_PIXELS_PER_SHARE = 8


@dataclass(frozen=True)
class Opened:
    given: Given
    model: Predictor
    recording: Recording
    labels: LabelFile | None  # None for a model that gives values


class Session:
    """Shows a live stream until `open` is called, and from then on a recording."""

    def __init__(self) -> None:
        # A page left over from an earlier run on the same port must not label this recording.
        self.identity = secrets.token_hex(8)
        self.stop_stream, self.finished = threading.Event(), threading.Event()
        self.title, self.remarks = "Starting the board", tuple[str, ...]()
        self.opened: Opened | None = None
        self._shown: tuple[SignalSpec, Tracks] | None = None

    def show_live(self, title: str, remarks: tuple[str, ...], spec: SignalSpec, tracks: Tracks) -> None:
        self.title, self.remarks, self._shown = title, remarks, (spec, tracks)

    def open(self, given: Given, model: Predictor, recording: Recording) -> None:
        labels = LabelFile(given.labels, recording, model.spec) if model.spec.kind.has_labels else None
        self._shown = model.spec, recording_tracks(model, recording)
        self.title, self.remarks = f"{model.name} on {given.recording.name}", recording.notes
        self.opened = Opened(given, model, recording, labels)

    def state(self) -> Json:
        """Describes all that does not depend on the span in view."""
        opened = self.opened
        state: Json = {"identity": self.identity, "title": self.title, "remarks": self.remarks, "live": not opened}
        if self._shown is None:
            return state
        spec, tracks = self._shown
        state |= {
            "extent": tracks.extent,
            "channels": [each.name for each in tracks.raw],
            "hints": tracks.hints,
            "choices": [{"code": code, "name": name} for code, name in label_choices(spec).items()],
            "is_mask": spec.kind.marks_artifacts,
            "threshold": float(task_of(spec).thresholds(spec)[0]) if spec.kind.marks_artifacts else None,
            "has_kernels": opened is not None and architecture(opened.model).startswith("smolk-"),
        }
        if opened and opened.labels:
            heading, command = next_command(opened.given, opened.model)
            state["labels"] = {
                "path": str(opened.labels.path),
                "is_saved": opened.labels.path.exists(),
                "kept_copy": opened.labels.kept_copy and str(opened.labels.kept_copy),
                "can_undo": bool(opened.labels.undoable),
                "can_redo": bool(opened.labels.redoable),
                "heading": heading,
                "command": command,
                **self.scores(),
            }
        return state

    def scores(self) -> Json:
        """Compares the model with the labels. A mask is scored as `smolk eval` scores it."""
        opened = self.opened
        if not (opened and opened.labels):
            return {"labelled_seconds": 0.0, "scores": {}}
        (spec, tracks), codes = self._require_shown(), opened.labels.runs.samples()
        scored = (codes != UNLABELLED) & ~opened.recording.missing()
        labels, predicted = codes[scored], tracks.predicted.samples()[scored]
        if not len(labels):
            found = {}
        elif spec.kind.marks_artifacts:
            found = dict(score_masks(predicted != sliding.CLEAN, labels))
        else:
            found = {"agreement": np.mean(predicted == labels)}
        scores = dict(zip(found, finite_list(np.array(list(found.values()))), strict=True))
        return {"labelled_seconds": len(labels) / opened.recording.rate_hz, "scores": scores}

    def signals(self, start: float, end: float, bins: int, channel: int) -> Json:
        """Gives every track over a span of seconds, in about as many bins as asked for."""
        _, tracks = self._require_shown()
        beats = tracks.beats[slice(*np.searchsorted(tracks.beats, (start, end)))]
        beats = beats[: len(beats) if len(beats) <= _MOST_BEATS else 0]
        filtered = _chosen(tracks.filtered, channel)
        heights = filtered.values.take(np.rint(beats * filtered.rate_hz).astype(int), mode="clip")
        return {
            "raw": [_chosen(tracks.raw, channel).between(start, end, bins)],
            "filtered": [filtered.between(start, end, bins)],
            "outputs": [each.between(start, end, bins) for each in tracks.outputs],
            "heart_rate": [tracks.heart_rate.between(start, end, bins)] if tracks.heart_rate else [],
            "beats": {"times": beats.tolist(), "values": finite_list(heights)},
            **self.spans(start, end, bins),
        }

    def spans(self, start: float, end: float, bins: int) -> Json:
        spec, tracks = self._require_shown()
        labels = self.opened.labels if self.opened else None

        def named(runs: Runs) -> list[Json]:
            spans = runs.between(start, end, max(1, bins // _PIXELS_PER_SHARE))
            names = {code: OTHER_NAMES.get(code) or label_name(code, spec) for code in {s["code"] for s in spans}}
            return [span | {"name": names[span["code"]]} for span in spans]

        return {"predicted": named(tracks.predicted), "labelled": named(labels.runs) if labels else []}

    def neighbours(self, time: float) -> Json:
        """Gives the middles of the nearest spans before and after `time` that the model does not call clean."""
        spec, tracks = self._require_shown()
        runs = tracks.predicted
        middles = (runs.edges[:-1] + runs.edges[1:]) / (2 * runs.rate_hz)
        middles = middles[runs.codes != (sliding.CLEAN if spec.kind.marks_artifacts else UNLABELLED)]
        margin = 1 / runs.rate_hz
        before, after = middles[middles < time - margin], middles[middles > time + margin]
        return {"previous": before[-1] if len(before) else None, "next": after[0] if len(after) else None}

    def kernels(self, start: float, end: float) -> Json:
        """Gives what each of a SMoLK model's kernels adds to its logit over a span of seconds."""
        from device_bench.view.kernels import kernel_picture  # it loads torch

        if not (self.opened and architecture(self.opened.model).startswith("smolk-")):
            raise InputError("Only a SMoLK checkpoint has kernels to show.", "Open one with --model.")
        return kernel_picture(cast("Model", self.opened.model), self._require_shown()[1], start, end)

    def draw(self, start: float, end: float, code: int) -> None:
        if code != UNLABELLED and code not in label_choices(self._require_shown()[0]):
            raise InputError(f"The model has no label {code}.", "Reload the page.")
        self.label_file().draw(start, end, code)

    def accept(self, start: float, end: float) -> None:
        self.label_file().accept(start, end, self._require_shown()[1].predicted)

    def label_file(self) -> LabelFile:
        if self.opened is None:
            raise InputError("The stream is still being recorded.", "Stop it, and then label it.")
        if self.opened.labels is None:
            raise InputError("This model gives values, not labels.", "Open a segmenter or a classifier to label.")
        return self.opened.labels

    def _require_shown(self) -> tuple[SignalSpec, Tracks]:
        if self._shown is None:
            raise InputError("The board has sent nothing yet.", "Wait for it to start.")
        return self._shown


def _chosen(channels: list[Series], channel: int) -> Series:
    return channels[min(max(0, channel), len(channels) - 1)]
