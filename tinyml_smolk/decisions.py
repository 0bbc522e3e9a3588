"""From a model's probabilities to masks and classes."""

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
    """Verdicts for `(count, outputs)` probabilities: a mask, a class index or a flag for each class."""
    return spec.kind.decide(probabilities, spec)
