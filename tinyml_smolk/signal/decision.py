"""Smooths a mask's probabilities before they meet the threshold."""

import numpy as np
import scipy

from tinyml_smolk.spec import SignalSpec

SMOOTHING_ORDER = 3


def smooth(probabilities: np.ndarray, spec: SignalSpec, *, fit_ends: bool = True) -> np.ndarray:
    """Savitzky-Golay along the last axis, with a fitted polynomial at each end."""
    if not spec.smoothing:
        return probabilities
    mode = "interp" if fit_ends else "constant"  # fitting is slow, and wasted if the ends are dropped
    return scipy.signal.savgol_filter(np.asarray(probabilities, np.float64), spec.smoothing, SMOOTHING_ORDER, mode=mode)
