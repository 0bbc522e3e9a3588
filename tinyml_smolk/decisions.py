"""From a model's outputs to masks and classes."""

import dataclasses

import numpy as np
from scipy import signal

from tinyml_smolk.spec import SignalSpec

__all__ = ["decide"]

SMOOTHING_ORDER = 3


def smooth(probabilities: np.ndarray, spec: SignalSpec) -> np.ndarray:
    """Savitzky-Golay along the last axis, with a fitted polynomial at each end."""
    if not spec.smoothing:
        return probabilities
    return signal.savgol_filter(np.asarray(probabilities, np.float64), spec.smoothing, SMOOTHING_ORDER, mode="interp")


def decide(probabilities: np.ndarray, spec: SignalSpec) -> np.ndarray:
    """Verdicts for what a model's `predict` gave: a mask, a class index, a flag for each class, or a class for each
    position along time. A model that returns values has none, so its rows are empty.
    """
    return spec.kind.decide(probabilities, spec)


def as_probabilities(outputs: np.ndarray, spec: SignalSpec) -> tuple[np.ndarray, SignalSpec]:
    """A classifier's outputs as probabilities, which can be averaged, and the record that decides on those."""
    if spec.returns is None:
        return outputs, spec
    return spec.kind.results(outputs.astype(np.float64), spec)[:, 0], dataclasses.replace(spec, returns=None)
