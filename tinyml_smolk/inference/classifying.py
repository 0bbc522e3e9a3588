"""Classifying a whole recording, window by window."""

import dataclasses
import itertools
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tinyml_smolk.datasets.ecg_labels import LEADS
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.metrics.classes import class_flags
from tinyml_smolk.models.predictors import Predictor, predict_windows, signal_predictor
from tinyml_smolk.progress import note
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.columns.channels import channel_key
from tinyml_smolk.recordings.reading import open_recording
from tinyml_smolk.recordings.stretches import cut
from tinyml_smolk.results import ClassifyResult, Verdict
from tinyml_smolk.signal.heartbeat_gate import readable
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import decide, task_of
from tinyml_smolk.tasks.class_scores import as_probabilities
from tinyml_smolk.tasks.values import SURELY_A_VALUE

__all__ = ["Classification", "classify_recording"]

_ROUNDING = 1e-3


@dataclass(frozen=True)
class Classification:
    model: str
    spec: SignalSpec
    recording: Recording
    spans: np.ndarray  # (windows, 2): starts and ends in seconds
    probabilities: np.ndarray  # (windows, classes)
    outputs: np.ndarray | None = None  # what the model returned, where that is logits and not the probabilities
    unreadable: np.ndarray | None = None  # bool (windows,): those with no credible heartbeat, if the model needs one
    outside_range: float | None = None  # the share of the input outside a bundle's calibrated range

    @property
    def readable(self) -> np.ndarray:
        return np.ones(len(self.spans), bool) if self.unreadable is None else ~self.unreadable

    @property
    def flags(self) -> np.ndarray:
        """Bool `(windows, classes)`: each window's verdict, decided as the board decides it."""
        return class_flags(decide(self._outputs, self.spec), self.spec) & self.readable[:, None]

    @property
    def labels(self) -> list[str]:
        """The verdict on the mean of the readable windows' probabilities: one class, or any number if multi-label."""
        if not self.readable.any():
            return []
        values, spec = as_probabilities(self._outputs[self.readable], self.spec)
        flags = class_flags(decide(values.mean(0, keepdims=True), spec), spec)[0]
        return list(itertools.compress(spec.classes, flags))

    @property
    def _outputs(self) -> np.ndarray:
        return self.probabilities if self.outputs is None else self.outputs

    def to_dict(self) -> ClassifyResult:
        windows = zip(self.spans.round(3).tolist(), self._verdicts(), strict=True)
        judged = self.probabilities[self.readable] if self.readable.any() else self.probabilities
        return {
            "model": self.model,
            "channels": list(self.recording.channels),
            "rate_hz": self.recording.rate_hz,
            "seconds": self.recording.seconds,
            "outside_range": self.outside_range,
            "labels": self.labels,
            "probabilities": dict(zip(self.spec.classes, judged.mean(0).tolist(), strict=True)),
            "readable": bool(self.readable.any()),
            "windows": [{"start": start, "end": end, **verdict} for (start, end), verdict in windows],
        }

    def _verdicts(self) -> list[Verdict]:
        classes = self.spec.classes
        return [
            {
                "labels": [name for name, flag in zip(classes, flags, strict=True) if flag],
                "probabilities": dict(zip(classes, row.tolist(), strict=True)),
                "readable": bool(passed),
            }
            for row, flags, passed in zip(self.probabilities, self.flags, self.readable, strict=True)
        ]


def classify_recording(
    model: str | Path | Predictor,
    recording: str | Path | Recording,
    *,
    rate_hz: float | None = None,
    column: str | None = None,
    invert: bool = False,
) -> Classification:
    """Probabilities for windows side by side, leaving out stretches with no signal.

    `rate_hz`, `column` and `invert` apply when `recording` is a path.
    """
    model = signal_predictor(model)
    spec = model.spec
    if not spec.kind.has_classes:
        raise InputError(
            f"{model.name} is a {spec.kind.model_noun}.",
            f"Use `smolk {task_of(spec).command}`, or a classifier such as af-smolk.",
        )
    recording = open_recording(recording, spec.channels, rate_hz, column, invert, out=None)
    windows, places = cut(recording, spec)
    for doubt in _doubts(recording, spec, places):
        warnings.warn(doubt, SmolkWarning, stacklevel=2)
    outputs = predict_windows(model, windows, np.arange(len(windows)))
    probabilities = as_probabilities(outputs, _with_evident_logits(model, outputs))[0]
    spans, unreadable = window_spans(recording, spec, places), ~readable(windows, spec)
    return Classification(model.name, spec, recording, spans, probabilities, outputs, unreadable)


def window_spans(recording: Recording, spec: SignalSpec, places: np.ndarray) -> np.ndarray:
    """`(windows, 2)` starts and ends in seconds, from the places that `cut` gives."""
    spans = np.stack([places.min(1), places.max(1)], 1) / recording.rate_hz + [0, 1 / spec.rate_hz]
    return np.minimum(spans, recording.seconds)


def _with_evident_logits(model: Predictor, outputs: np.ndarray) -> SignalSpec:
    """A version 1 record does not say that its model returns logits. They are still shown as probabilities."""
    spec = model.spec
    are_chances = -_ROUNDING <= outputs.min() <= outputs.max() <= 1 + _ROUNDING
    if spec.returns or (are_chances and (any(spec.thresholds) or not spec.thresholds)):
        return spec
    if outputs.min() >= 0 and outputs.min(0).max() >= SURELY_A_VALUE:
        message = f"{model.name} seems to return values, not classes. If so, export it again with --task regression."
        warnings.warn(message, SmolkWarning, stacklevel=3)
        return spec
    if spec.thresholds:
        note(f"{model.name} returns logits, shown here as probabilities. Its stored thresholds apply to the logits.")
    return dataclasses.replace(spec, returns="logits")


def _doubts(recording: Recording, spec: SignalSpec, places: np.ndarray) -> list[str]:
    """Ways in which the recording is not what the model was made for."""
    doubts, leads = [], set(map(channel_key, LEADS))
    if (np.diff(places) < 0).any():
        doubts.append(
            f"{recording.name} has no unbroken {spec.seconds:g} s, so its signal is repeated to fill a window."
        )
    for found, wanted, samples in zip(recording.channels, spec.channels, recording.samples, strict=True):
        if channel_key(found) != channel_key(wanted) and {channel_key(found), channel_key(wanted)} <= leads:
            doubts.append(f"The model was made for lead {wanted}, and is given lead {found}.")
        if np.nanmin(samples) == np.nanmax(samples):
            doubts.append(f"Channel {found} of {recording.name} is flat; its electrode may be off.")
    return doubts
