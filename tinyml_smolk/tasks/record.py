"""What a task must say about itself. A task neither loads nor runs a model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from tinyml_smolk.results import Comparison
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.task_kinds import TaskKind
from tinyml_smolk.tasks.agreement import NEAR_TIE, agreement_by_class, gives_one_class

UNLABELLED = -1  # a sample's label code where nothing is known
_FARTHEST_LOGIT = 1e30  # stands for a probability of 0 or 1, since C has no literal for infinity


class TaskRecord(TaskKind, ABC):
    """Outputs are `(windows, values)` as the model returns them, so they may be logits.

    A label code is one whole number for each sample of a recording.
    """

    subject: str  # what its predictions are about
    command: str  # the command that runs it on a recording
    headline: str  # the key of the score that tolerances apply to
    picture: str  # which of the report's figures shows its results

    def length(self, spec: SignalSpec) -> int:
        """The positions along time in one window's output."""
        return (spec.output_length or spec.window) if self.per_sample else 1

    def width(self, spec: SignalSpec) -> int:
        """The values at each position."""
        return len(self.names(spec))

    def names(self, spec: SignalSpec) -> tuple[str, ...]:
        return spec.classes

    def arranged(self, outputs: np.ndarray, spec: SignalSpec) -> np.ndarray:
        """As `(windows, positions, values)`, whichever axis the model puts first."""
        if spec.output_channels_last:
            return outputs.reshape(len(outputs), -1, self.width(spec))
        return outputs.reshape(len(outputs), self.width(spec), -1).swapaxes(1, 2)

    def results(self, outputs: np.ndarray, spec: SignalSpec) -> np.ndarray:
        """What people are shown, `(windows, positions, values)`: probabilities, or values in the model's units."""
        from scipy import special

        values = self.arranged(outputs, spec)
        if spec.returns in (None, "probabilities"):
            return values
        if self.exclusive:
            return special.softmax(values, -1)
        return special.expit(values) if spec.returns == "logits" else np.exp(np.minimum(values, 0))

    def at_samples(self, values: np.ndarray, spec: SignalSpec) -> np.ndarray:
        """Values `(windows, positions, ...)` held over the input samples that each position stands for."""
        if not spec.output_length:
            return values
        return values[:, np.arange(spec.window) * spec.output_length // spec.window]

    def thresholds(self, spec: SignalSpec) -> tuple[float, ...]:
        """In the units of `thresholded`. The record's are probabilities; converting them spares the board an exp."""
        chances = np.array(spec.thresholds or (0.5,) * self.thresholds_taken(len(spec.classes)), float)
        if spec.returns in (None, "probabilities"):
            return tuple(chances.tolist())
        with np.errstate(divide="ignore"):
            against = np.log1p(-chances) if self.exclusive or spec.returns == "logits" else 0
            return tuple((np.log(chances) - against).clip(-_FARTHEST_LOGIT, _FARTHEST_LOGIT).tolist())

    def thresholded(self, outputs: np.ndarray, spec: SignalSpec) -> np.ndarray | None:
        """The values that the thresholds apply to; None if no threshold decides."""
        return outputs

    def decide(self, outputs: np.ndarray, spec: SignalSpec) -> np.ndarray:
        return np.greater(self.thresholded(outputs, spec), self.thresholds(spec)).astype(np.uint8)  # type: ignore[arg-type]

    def prediction_layout(self, spec: SignalSpec) -> tuple[str, tuple[int, ...]]:
        """The type and shape of one window's predictions as the firmware sends them."""
        return "u1", (self.length(spec) * self.width(spec),)

    def agreement(self, outputs: np.ndarray, reference: np.ndarray, spec: SignalSpec) -> np.ndarray:
        """For each window, the share of its predictions that equal the reference's."""
        return (self.decide(outputs, spec) == self.decide(reference, spec)).reshape(len(reference), -1).mean(1)

    def label_names(self, spec: SignalSpec) -> tuple[str, ...]:
        """The name of each column of `label_flags`."""
        return spec.classes

    def label_flags(self, decisions: np.ndarray, spec: SignalSpec) -> np.ndarray:
        """Turns what `decide` gave into flags `(windows, positions, labels)`."""
        return decisions.reshape(len(decisions), -1, 1) == np.arange(len(self.label_names(spec)))

    def near_ties(self, outputs: np.ndarray, spec: SignalSpec) -> np.ndarray:
        """Flags where a small error could change the label. They broadcast against `label_flags`."""
        chances = self.results(outputs, spec)
        if self.exclusive and not spec.thresholds:
            return np.ptp(np.sort(chances)[..., -2:], axis=-1, keepdims=True) < 2 * NEAR_TIE
        thresholded = chances[..., 1:] if self.exclusive else chances
        return np.abs(thresholded - np.array(spec.thresholds or 0.5)) < NEAR_TIE

    def compare(
        self, outputs: np.ndarray, reference: np.ndarray, labels: np.ndarray | None, spec: SignalSpec
    ) -> Comparison:
        """With labels, each score is also given for the reference, under a key that ends in `_reference`."""
        errors = outputs.astype(np.float64) - reference
        result: Any = {
            "max_abs_error": float(np.abs(errors).max()),
            "rms_error": float(np.sqrt(np.mean(errors**2))),
            "agreement": float(self.agreement(outputs, reference, spec).mean()) if self.has_labels else None,
        }
        if self.has_labels:
            ours, theirs = (self.label_flags(self.decide(x, spec), spec) for x in (outputs, reference))
            near_ties = self.near_ties(reference, spec)
            result["agreement_by_class"] = agreement_by_class(ours, theirs, near_ties, self.label_names(spec))
            result["one_class"] = gives_one_class(theirs)
        if labels is not None:
            result |= self.scores(outputs, labels, spec)
            result |= {f"{key}_reference": value for key, value in self.scores(reference, labels, spec).items()}
            result.pop("dice_all_artifact_reference", None)  # it depends only on the labels
        return result

    def loss(self, comparison: Mapping[str, Any]) -> float | None:
        """How much worse the headline score is than the reference's; None if either is undefined."""
        ours, theirs = comparison.get(self.headline), comparison.get(f"{self.headline}_reference")
        if ours is None or theirs is None or np.isnan(theirs - ours):
            return None
        return theirs - ours if self.has_labels else ours - theirs  # values are scored by their error

    @abstractmethod
    def scores(self, outputs: np.ndarray, labels: np.ndarray, spec: SignalSpec) -> dict[str, Any]:
        """The few scores against labels that `parity` and `bench` show."""

    def label_shape(self, spec: SignalSpec) -> tuple[int, ...]:
        """Of one window's entry in `Windows.labels`."""
        return (spec.window,) if self.per_sample else () if self.exclusive else (self.width(spec),)

    def label_codes(self, spec: SignalSpec) -> dict[str, int]:
        """The code of each word that a label may be, in lower case."""
        return {name.casefold(): number for number, name in enumerate(spec.classes)}

    def unmarked(self, spec: SignalSpec) -> int:
        """The code of the samples that a file of spans leaves out."""
        return UNLABELLED

    def label_code(self, word: str, spec: SignalSpec) -> int | None:
        """None if the word is no label of this task."""
        codes = self.label_codes(spec)
        if word in codes:
            return codes[word]
        if word == "no signal":
            return UNLABELLED
        return {str(code): code for code in codes.values()}.get(word)

    def label_advice(self, spec: SignalSpec) -> str:
        return ", ".join(spec.classes)

    def overlay(self, codes: np.ndarray, code: int) -> np.ndarray | int:
        """What samples that have `codes` get when a span with `code` covers them too."""
        return code if self.exclusive else np.maximum(codes, 0) | max(code, 0)

    def window_labels(self, codes: np.ndarray, spec: SignalSpec) -> np.ndarray:
        """`Windows.labels`, from the codes `(windows, samples)`."""
        return codes.astype(np.uint8)
