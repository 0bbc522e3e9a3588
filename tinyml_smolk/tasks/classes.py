"""A probability for each class of a window: of exactly one class, or of any number of labels."""

from typing import Any

import numpy as np

from tinyml_smolk.metrics.classes import class_scores, require_matching
from tinyml_smolk.results import ClassScores
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks.record import TaskRecord


class Classes(TaskRecord):
    subject, picture, command = "the classes", "classes", "classify"
    headline = "f1"

    def scores(self, outputs: np.ndarray, labels: np.ndarray, spec: SignalSpec) -> dict[str, Any]:
        scored = self.class_scores(outputs, labels, spec)
        return {"f1": scored["f1"], "auc": scored["auc"]}

    def class_scores(self, outputs: np.ndarray, labels: np.ndarray, spec: SignalSpec, **bootstrap: Any) -> ClassScores:
        require_matching(outputs, labels, spec)
        probabilities = self.results(outputs.astype(np.float64), spec)[:, 0]
        return class_scores(probabilities, self.decide(outputs, spec), labels, spec, **bootstrap)


class Classification(Classes):
    """The likeliest class wins. Of two classes, the second may instead have a threshold."""

    def thresholded(self, outputs: np.ndarray, spec: SignalSpec) -> np.ndarray | None:
        if not spec.thresholds:
            return None
        return outputs[:, 1] if spec.returns in (None, "probabilities") else outputs[:, 1] - outputs[:, 0]

    def decide(self, outputs: np.ndarray, spec: SignalSpec) -> np.ndarray:
        second = self.thresholded(outputs, spec)
        return outputs.argmax(-1) if second is None else (second > self.thresholds(spec)[0]).astype(np.int64)

    def prediction_layout(self, spec: SignalSpec) -> tuple[str, tuple[int, ...]]:
        return "<u2", ()

    def window_labels(self, codes: np.ndarray, spec: SignalSpec) -> np.ndarray:
        return codes[:, 0]


class Multilabel(Classes):
    """A label code has one bit for each class."""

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
