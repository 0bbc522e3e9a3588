"""Scores heart rates that are given only part of the time."""

from typing import TypedDict

import numpy as np

CLOSE_BPM = 5


class RateScores(TypedDict):
    coverage: float  # the share of the true rates at which the model gave one
    mae: float | None  # in bpm; this and the next are of the rates given
    within_5_bpm: float | None


def score_rates(given: np.ndarray, true: np.ndarray) -> RateScores:
    """Compares rates in bpm. `given` is NaN where there is none, which lowers the coverage and is no error."""
    errors = np.abs(given - true)[np.isfinite(given)]
    return {
        "coverage": len(errors) / len(true),
        "mae": float(errors.mean()) if len(errors) else None,
        "within_5_bpm": float(np.mean(errors <= CLOSE_BPM)) if len(errors) else None,
    }
