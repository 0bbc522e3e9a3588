"""One class for each sample, such as P wave, QRS, T wave or none."""

from typing import Any

import numpy as np

from tinyml_smolk.metrics.sample_classes import score_sample_classes
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks.record import UNLABELLED, TaskRecord

_BACKGROUND_NAMES = ("none", "background", "baseline", "other")


class Delineation(TaskRecord):
    """The likeliest class wins at each position. Labels are class numbers, `(windows, samples)`."""

    subject, picture, command = "each sample's class", "sample classes", "predict"
    headline = "dice"

    def thresholded(self, outputs: np.ndarray, spec: SignalSpec) -> None:
        return None

    def decide(self, outputs: np.ndarray, spec: SignalSpec) -> np.ndarray:
        return self.arranged(outputs, spec).argmax(-1).astype(np.uint8)

    def prediction_layout(self, spec: SignalSpec) -> tuple[str, tuple[int, ...]]:
        return "u1", (self.length(spec),)

    def scores(self, outputs: np.ndarray, labels: np.ndarray, spec: SignalSpec) -> dict[str, Any]:
        return dict(score_sample_classes(self.at_samples(self.decide(outputs, spec), spec), labels, spec.classes))

    def unmarked(self, spec: SignalSpec) -> int:
        codes = self.label_codes(spec)
        return next((codes[name] for name in _BACKGROUND_NAMES if name in codes), UNLABELLED)
