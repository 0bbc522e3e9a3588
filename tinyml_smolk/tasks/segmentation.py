"""A mask: the probability that each sample is marked, as an artifact or as whatever the model finds."""

from typing import Any

import numpy as np

from tinyml_smolk.metrics.segmentation import score_masks
from tinyml_smolk.signal.decision import smooth
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks.record import TaskRecord

ARTIFACT = "artifact"
MARKED = "marked"  # what an export calls the marks of a model that does not say what they are
_CLEAN_WORDS = ("clean", "good", "ok", "false", "no", "n")
_ARTIFACT_WORDS = ("artifact", "artefact", "noise", "noisy", "motion", "bad", "true", "yes", "y", "x")


class Segmentation(TaskRecord):
    subject, picture, command = "the mask", "masks", "segment"
    headline = "dice"

    def names(self, spec: SignalSpec) -> tuple[str, ...]:
        """A record that names no class marks artifacts."""
        return spec.classes[-1:] or (ARTIFACT,)

    def label_names(self, spec: SignalSpec) -> tuple[str, ...]:
        """What an unmarked sample is called, and then a marked one."""
        (mark,) = self.names(spec)
        return spec.classes[-2:] if len(spec.classes) > 1 else ("clean" if mark == ARTIFACT else "none", mark)

    def results(self, outputs: np.ndarray, spec: SignalSpec) -> np.ndarray:
        """Smoothed, so that they are over the threshold exactly where the mask is set."""
        return super().results(self.thresholded(outputs, spec), spec)

    def unmarked(self, spec: SignalSpec) -> int:
        return 0

    def thresholded(self, outputs: np.ndarray, spec: SignalSpec) -> np.ndarray:
        return smooth(outputs, spec)

    def scores(self, outputs: np.ndarray, labels: np.ndarray, spec: SignalSpec) -> dict[str, Any]:
        return dict(score_masks(self.at_samples(self.decide(outputs, spec), spec), labels))

    def label_codes(self, spec: SignalSpec) -> dict[str, int]:
        own = {name.casefold(): code for code, name in enumerate(self.label_names(spec))}
        return dict.fromkeys(_CLEAN_WORDS, 0) | dict.fromkeys(_ARTIFACT_WORDS, 1) | own

    def label_advice(self, spec: SignalSpec) -> str:
        return "0 or {}, and 1 or {}".format(*self.label_names(spec))
