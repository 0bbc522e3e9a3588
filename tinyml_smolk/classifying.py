"""Classifying a whole recording, window by window."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tinyml_smolk.classifier_evaluation import predict_windows
from tinyml_smolk.datasets.ecg_labels import LEADS
from tinyml_smolk.decisions import decide
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.metrics.classification import class_flags
from tinyml_smolk.predictors import Predictor, load_predictor
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.channels import channel_key
from tinyml_smolk.recordings.reading import open_recording
from tinyml_smolk.recordings.stretches import cut
from tinyml_smolk.results import ClassifyResult, Verdict
from tinyml_smolk.spec import SignalSpec

__all__ = ["Classification", "classify_recording"]


@dataclass(frozen=True)
class Classification:
    model: str
    spec: SignalSpec
    recording: Recording
    spans: np.ndarray  # (windows, 2): starts and ends in seconds
    probabilities: np.ndarray  # (windows, classes)

    @property
    def labels(self) -> list[str]:
        """The verdict on the mean of the windows' probabilities: one class, or any number if multi-label."""
        return self._verdicts(self.probabilities.mean(0, keepdims=True))[0]["labels"]

    def to_dict(self) -> ClassifyResult:
        windows = zip(self.spans.round(3).tolist(), self._verdicts(self.probabilities), strict=True)
        return {
            "model": self.model,
            "channels": list(self.recording.channels),
            "rate_hz": self.recording.rate_hz,
            "seconds": self.recording.seconds,
            **self._verdicts(self.probabilities.mean(0, keepdims=True))[0],
            "windows": [{"start": start, "end": end, **verdict} for (start, end), verdict in windows],
        }

    def _verdicts(self, probabilities: np.ndarray) -> list[Verdict]:
        classes = self.spec.classes
        return [
            {
                "labels": [name for name, flag in zip(classes, flags, strict=True) if flag],
                "probabilities": dict(zip(classes, row.tolist(), strict=True)),
            }
            for row, flags in zip(probabilities, class_flags(decide(probabilities, self.spec), self.spec), strict=True)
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
    model = load_predictor(model) if isinstance(model, str | Path) else model
    spec = model.spec
    if not spec.kind.has_classes:
        raise InputError(
            f"{model.name} is a {spec.kind.model_noun}.", "Use `smolk segment`, or a classifier such as af-smolk."
        )
    recording = open_recording(recording, spec.channels, rate_hz, column, invert, out=None)
    windows, places = cut(recording, spec)
    for doubt in _doubts(recording, spec, places):
        warnings.warn(doubt, SmolkWarning, stacklevel=2)
    spans = np.stack([places.min(1), places.max(1)], 1) / recording.rate_hz + [0, 1 / spec.rate_hz]
    probabilities = predict_windows(model, windows, np.arange(len(windows)))
    return Classification(model.name, spec, recording, np.minimum(spans, recording.seconds), probabilities)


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
