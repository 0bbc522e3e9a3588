"""A mask: the probability that each sample is marked, as an artifact or as whatever the model finds."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from tinyml_smolk.tasks.record import TaskRecord

if TYPE_CHECKING:
    from tinyml_smolk.datasets.windows import Windows
    from tinyml_smolk.spec import SignalSpec

ARTIFACT = "artifact"
MARKED = "marked"  # what an export calls the marks of a model that does not say what they are
_CLEAN_WORDS = ("clean", "good", "ok", "false", "no", "n")
_ARTIFACT_WORDS = ("artifact", "artefact", "noise", "noisy", "motion", "bad", "true", "yes", "y", "x")


class Segmentation(TaskRecord):
    model_noun, subject, headline, picture = "segmenter", "the mask", "dice", "masks"
    per_sample = marks_artifacts = True
    command, headline_name = "segment", "DICE"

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

    def threshold_count(self, spec: SignalSpec) -> int:
        return 1

    def thresholded(self, outputs: np.ndarray, spec: SignalSpec) -> np.ndarray:
        from tinyml_smolk.decisions import smooth

        return smooth(outputs, spec)

    def scores(self, outputs: np.ndarray, labels: np.ndarray, spec: SignalSpec) -> dict[str, Any]:
        from tinyml_smolk.metrics.segmentation import score_masks

        return dict(score_masks(self.at_samples(self.decide(outputs, spec), spec), labels))

    def evaluate(self, model: Any, data: Any, **options: Any) -> Any:
        from tinyml_smolk.evaluation import evaluate_segmenter

        return evaluate_segmenter(model, data, **options)

    def synthetic(self, spec: SignalSpec, count: int, seed: int) -> Windows:
        from tinyml_smolk.datasets.synthetic_ppg import synthetic_ppg

        return synthetic_ppg(spec, count, seed)

    def label_codes(self, spec: SignalSpec) -> dict[str, int]:
        own = {name.casefold(): code for code, name in enumerate(self.label_names(spec))}
        return dict.fromkeys(_CLEAN_WORDS, 0) | dict.fromkeys(_ARTIFACT_WORDS, 1) | own

    def label_advice(self, spec: SignalSpec) -> str:
        return "0 or {}, and 1 or {}".format(*self.label_names(spec))
