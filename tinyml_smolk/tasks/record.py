"""What a task must say about itself. Heavy imports wait inside the methods, since every command loads this."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from tinyml_smolk.datasets.windows import Windows
    from tinyml_smolk.results import Comparison
    from tinyml_smolk.spec import SignalSpec

UNLABELLED = -1  # a sample's label code where nothing is known


class TaskRecord(ABC):
    """Outputs are `(windows, values)`. A label code is one whole number for each sample of a recording."""

    model_noun: str  # what a model with this task is called
    subject: str  # what its verdicts are about
    per_sample: bool  # it gives a verdict for each sample, not for each window
    marks_artifacts = False  # its verdicts are clean or artifact, on a pulse signal
    has_classes = False  # its outputs have names
    exclusive = False  # exactly one class applies
    headline: str  # the key of the score that tolerances apply to
    picture: str  # which of the report's figures shows its results
    unmarked = UNLABELLED  # the code of the samples that a file of spans leaves out

    @abstractmethod
    def threshold_count(self, spec: SignalSpec) -> int:
        """How many thresholds a signal record may give."""

    def thresholds(self, spec: SignalSpec) -> tuple[float, ...]:
        return spec.thresholds or (0.5,) * self.threshold_count(spec)

    def thresholded(self, outputs: np.ndarray, spec: SignalSpec) -> np.ndarray | None:
        """The values that the thresholds apply to; None if no threshold decides."""
        return outputs

    def decide(self, outputs: np.ndarray, spec: SignalSpec) -> np.ndarray:
        return np.greater(self.thresholded(outputs, spec), self.thresholds(spec)).astype(np.uint8)  # type: ignore[arg-type]

    def verdict_layout(self, outputs: int) -> tuple[str, tuple[int, ...]]:
        """The type and shape of one window's verdicts as the firmware sends them."""
        return "u1", (outputs,)

    def agreement(self, outputs: np.ndarray, reference: np.ndarray, spec: SignalSpec) -> np.ndarray:
        """For each window, the share of its verdicts that equal the reference's."""
        return (self.decide(outputs, spec) == self.decide(reference, spec)).reshape(len(reference), -1).mean(1)

    def compare(
        self, outputs: np.ndarray, reference: np.ndarray, labels: np.ndarray | None, spec: SignalSpec
    ) -> Comparison:
        """With labels, each score has a twin whose key ends in `_reference`."""
        result: Any = {
            "max_abs_error": float(np.abs(outputs - reference).max()),
            "agreement": float(self.agreement(outputs, reference, spec).mean()),
        }
        if labels is not None:
            result |= self.scores(outputs, labels, spec)
            result |= {f"{key}_reference": value for key, value in self.scores(reference, labels, spec).items()}
            result.pop("dice_all_artifact_reference", None)  # it depends only on the labels
        return result

    @abstractmethod
    def scores(self, outputs: np.ndarray, labels: np.ndarray, spec: SignalSpec) -> dict[str, Any]:
        """The few scores against labels that `parity` and `bench` show."""

    @abstractmethod
    def evaluate(self, model: Any, data: Any, **options: Any) -> Any:
        """What `smolk eval` gives."""

    @abstractmethod
    def synthetic(self, spec: SignalSpec, count: int, seed: int) -> Windows:
        """Seeded, labelled, synthetic windows."""

    @abstractmethod
    def label_codes(self, spec: SignalSpec) -> dict[str, int]:
        """The code of each word that a label may be, in lower case."""

    def label_code(self, word: str, spec: SignalSpec) -> int | None:
        """None if the word is no label of this task."""
        from tinyml_smolk.recordings.cells import any_number, is_missing

        codes = self.label_codes(spec)
        if word in codes:
            return codes[word]
        if is_missing(word) or word == "no signal":
            return UNLABELLED
        return int(number or 0) if (number := any_number(word)) in set(codes.values()) else None

    def label_advice(self, spec: SignalSpec) -> str:
        return ", ".join(spec.classes)

    def overlay(self, codes: np.ndarray, code: int) -> np.ndarray | int:
        """What samples that have `codes` get when a span with `code` covers them too."""
        return np.maximum(codes, 0) | max(code, 0)

    @abstractmethod
    def window_labels(self, codes: np.ndarray, spec: SignalSpec) -> np.ndarray:
        """`Windows.labels`, from the codes `(windows, samples)`."""
