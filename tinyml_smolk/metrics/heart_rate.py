"""Scores heart rates that are given only part of the time."""

import numpy as np

from tinyml_smolk.results import RateScores

CLOSE_BPM = 5


def score_rates(given: np.ndarray, true: np.ndarray) -> RateScores:
    """Compares rates in bpm. `given` is NaN where there is none, which lowers the coverage and is no error."""
    errors = np.abs(given - true)[np.isfinite(given)]
    return {
        "coverage": len(errors) / len(true),
        "mae": float(errors.mean()) if len(errors) else None,
        "within_5_bpm": float(np.mean(errors <= CLOSE_BPM)) if len(errors) else None,
    }
