"""Shows a classifier's prediction window by window, and for the recording as a whole."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tinyml_smolk.inference.class_outputs import window_flags
from tinyml_smolk.inference.predicting import Prediction, run_model, signal_predictor, wrong_task
from tinyml_smolk.metrics.classes import class_flags
from tinyml_smolk.models.predictors import Predictor
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.reading import open_recording
from tinyml_smolk.results import ClassifyResult
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import decide
from tinyml_smolk.tasks.class_scores import as_probabilities

__all__ = ["Classification", "classify_recording"]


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
        return window_flags(self._outputs, self.readable, self.spec)

    @property
    def labels(self) -> list[str]:
        """The labels for the mean of the readable windows' probabilities: one class, or any number if multi-label."""
        if not self.readable.any():
            return []
        values, spec = as_probabilities(self._outputs[self.readable], self.spec)
        flags = class_flags(decide(values.mean(0, keepdims=True), spec), spec)[0]
        return list(itertools.compress(spec.classes, flags))

    @property
    def doubt(self) -> str:
        """Says why `labels` is unsure; empty if it is not."""
        return self._prediction.doubt

    @property
    def unsure(self) -> bool:
        return bool(self.doubt)

    @property
    def _prediction(self) -> Prediction:
        return Prediction(
            self.model, self.spec, self.recording, self.spans, self.probabilities, self.flags, self.unreadable
        )

    @property
    def _outputs(self) -> np.ndarray:
        return self.probabilities if self.outputs is None else self.outputs

    def to_dict(self) -> ClassifyResult:
        counted = self.probabilities[self.readable] if self.readable.any() else self.probabilities
        return {
            "model": self.model,
            "channels": list(self.recording.channels),
            "rate_hz": self.recording.rate_hz,
            "seconds": self.recording.seconds,
            "outside_range": self.outside_range,
            "labels": self.labels,
            "probabilities": dict(zip(self.spec.classes, counted.mean(0).tolist(), strict=True)),
            "readable": bool(self.readable.any()),
            "unsure": self.unsure,
            "windows": list(self._prediction.windows()),
        }


def classify_recording(
    model: str | Path | Predictor,
    recording: str | Path | Recording,
    *,
    rate_hz: float | None = None,
    column: str | None = None,
    invert: bool = False,
) -> Classification:
    """Gives probabilities for windows side by side, leaving out stretches with no signal.

    `rate_hz`, `column` and `invert` apply when `recording` is a path.
    """
    model = signal_predictor(model)
    if not model.spec.kind.has_classes:
        raise wrong_task(model, "a classifier such as af-smolk")
    recording = open_recording(recording, model.spec.channels, rate_hz, column, invert, out=None)
    found = run_model(model, recording)
    return Classification(
        model.name,
        model.spec,
        recording,
        found.spans,
        found.values,
        found.outputs,
        found.unreadable,
        found.outside_range,
    )
