"""A probability for each class of a window: of exactly one class, or of any number of labels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from tinyml_smolk.tasks.record import TaskRecord

if TYPE_CHECKING:
    from tinyml_smolk.datasets.windows import Windows
    from tinyml_smolk.spec import SignalSpec


class _Classes(TaskRecord):
    model_noun, subject, headline, picture = "classifier", "the classes", "f1", "classes"
    per_sample, has_classes = False, True
    command, output_noun, headline_name = "classify", "class", "macro F1"

    def scores(self, outputs: np.ndarray, labels: np.ndarray, spec: SignalSpec) -> dict[str, Any]:
        from tinyml_smolk.metrics.classification import score_classes

        scored = score_classes(outputs, labels, spec)
        return {"f1": scored["f1"], "auc": scored["auc"]}

    def evaluate(self, model: Any, data: Any, **options: Any) -> Any:
        from tinyml_smolk.classifier_evaluation import evaluate_classifier

        return evaluate_classifier(model, data, **options)

    def synthetic(self, spec: SignalSpec, count: int, seed: int) -> Windows:
        from tinyml_smolk.datasets.synthetic_ecg import synthetic_ecg

        return synthetic_ecg(spec, count, seed)


class Classification(_Classes):
    """The likeliest class wins. Of two classes, the second may instead have a threshold."""

    exclusive = True

    def threshold_count(self, spec: SignalSpec) -> int:
        return int(len(spec.classes) == 2)

    def thresholded(self, outputs: np.ndarray, spec: SignalSpec) -> np.ndarray | None:
        if not spec.thresholds:
            return None
        return outputs[:, 1] if spec.returns in (None, "probabilities") else outputs[:, 1] - outputs[:, 0]

    def decide(self, outputs: np.ndarray, spec: SignalSpec) -> np.ndarray:
        second = self.thresholded(outputs, spec)
        return outputs.argmax(-1) if second is None else (second > self.thresholds(spec)[0]).astype(np.int64)

    def verdict_layout(self, spec: SignalSpec) -> tuple[str, tuple[int, ...]]:
        return "<u2", ()

    def window_labels(self, codes: np.ndarray, spec: SignalSpec) -> np.ndarray:
        return codes[:, 0]


class Multilabel(_Classes):
    """A label code has one bit for each class."""

    def threshold_count(self, spec: SignalSpec) -> int:
        return len(spec.classes)

    def label_names(self, spec: SignalSpec) -> tuple[str, ...]:
        """A label's absence counts as a class too, since it may be the rare one."""
        return (*spec.classes, *(f"not {name}" for name in spec.classes))

    def label_flags(self, decisions: np.ndarray, spec: SignalSpec) -> np.ndarray:
        return np.concatenate([decisions == 1, decisions == 0], -1)[:, None]

    def near_ties(self, outputs: np.ndarray, spec: SignalSpec) -> np.ndarray:
        return np.tile(super().near_ties(outputs, spec), 2)

    def label_codes(self, spec: SignalSpec) -> dict[str, int]:
        return {name.casefold(): 1 << number for number, name in enumerate(spec.classes)}

    def label_code(self, word: str, spec: SignalSpec) -> int | None:
        codes = self.label_codes(spec)
        parts = (
            {word} if word in codes else {part.strip() for part in word.replace("|", "+").split("+") if word != "none"}
        )
        return sum(codes[part] for part in parts) if parts <= set(codes) else None

    def window_labels(self, codes: np.ndarray, spec: SignalSpec) -> np.ndarray:
        bits = range(len(spec.classes))
        return np.array([[code >> bit & 1 for bit in bits] for code in codes[:, 0].tolist()], np.uint8)
