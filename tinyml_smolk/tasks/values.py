"""Outputs that are quantities in units of their own: a few for each window, or a signal."""

from typing import Any

import numpy as np

from tinyml_smolk.metrics.values import score_values
from tinyml_smolk.results import Comparison, ErrorOfValue
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks.record import TaskRecord

SURELY_A_VALUE = 20.0  # no trained logit stays above this for every kind of input
# A value that hardly varies, such as a resting heart rate, has its error set against this share of its size.
_LEAST_SPREAD = 0.05
_FEWEST_FOR_A_SPREAD = 4


class _Values(TaskRecord):
    command, headline = "predict", "mae"

    def thresholded(self, outputs: np.ndarray, spec: SignalSpec) -> None:
        return None

    def decide(self, outputs: np.ndarray, spec: SignalSpec) -> np.ndarray:
        return np.zeros((len(outputs), 0), np.uint8)

    def prediction_layout(self, spec: SignalSpec) -> tuple[str, tuple[int, ...]]:
        return "u1", (0,)

    def compare(
        self, outputs: np.ndarray, reference: np.ndarray, labels: np.ndarray | None, spec: SignalSpec
    ) -> Comparison:
        """Also an error for each value, since one that is small or steady would be lost beside the others."""
        ours, theirs = self.compared(outputs, spec), self.compared(reference, spec)
        result = super().compare(outputs, reference, labels, spec)
        result["errors"] = {name: _error_of(ours[name], values) for name, values in theirs.items()}
        return result

    def compared(self, outputs: np.ndarray, spec: SignalSpec) -> dict[str, np.ndarray]:
        """Gives the values that each have an error of their own, by name."""
        columns = self.arranged(outputs, spec).reshape(-1, self.width(spec)).astype(float).T
        return dict(zip(spec.classes, columns, strict=True))

    def scores(self, outputs: np.ndarray, labels: np.ndarray, spec: SignalSpec) -> dict[str, Any]:
        truth = np.asarray(labels).reshape(len(labels), self.width(spec), -1).swapaxes(1, 2)
        return dict(score_values(self.arranged(outputs, spec), truth, spec.classes))


def _error_of(ours: np.ndarray, theirs: np.ndarray) -> ErrorOfValue:
    least = _LEAST_SPREAD if len(theirs) >= _FEWEST_FOR_A_SPREAD else 1
    return {
        "rms_error": float(np.sqrt(np.mean((ours - theirs) ** 2))),
        "max_abs_error": float(np.abs(ours - theirs).max()),
        "spread": float(max(theirs.std(), least * np.sqrt(np.mean(theirs**2)))),
    }


class Regression(_Values):
    """Named values for each window, such as a heart rate. Labels are `(windows, values)`."""

    subject, picture = "the values", "values"


class Signal(_Values):
    """A signal of any number of channels, as from a denoiser. Labels are `(windows, channels, positions)`."""

    subject, picture = "the signal", "signals"

    def label_shape(self, spec: SignalSpec) -> tuple[int, ...]:
        return self.width(spec), self.length(spec)


def relative_errors(comparison: Comparison) -> dict[str, float]:
    """Each value's RMS error as a share of its spread; empty for a task that gives labels."""
    errors = comparison.get("errors", {})
    # An output that is always zero has no scale of its own, so it takes the largest of the others'.
    fallback = max((error["spread"] for error in errors.values()), default=0) or 1.0
    return {name: error["rms_error"] / (error["spread"] or fallback) for name, error in errors.items()}
