"""How close values or signals are to their labels."""

from collections.abc import Sequence

import numpy as np

from tinyml_smolk.errors import InputError
from tinyml_smolk.results import ByClass, ValueScores


def score_values(values: np.ndarray, labels: np.ndarray, names: Sequence[str]) -> ValueScores:
    """Both are `(windows, positions, values)`.

    A signal's correlation is the mean of its windows' own, so it holds even if each window has a scale of its own.
    """
    if values.shape != labels.shape:
        raise InputError(
            f"The outputs are shaped {values.shape} and the labels {labels.shape}.", "Give one label for each output."
        )
    by_value = {name: _scores(values[..., place], labels[..., place]) for place, name in enumerate(names)}

    def mean(key: str) -> float | None:
        defined = [score for scores in by_value.values() if (score := scores[key]) is not None]
        return float(np.mean(defined)) if defined else None

    return {
        "mae": mean("mae") or 0.0,
        "rmse": mean("rmse") or 0.0,
        "correlation": mean("correlation"),
        "by_value": by_value,
    }


def _scores(values: np.ndarray, labels: np.ndarray) -> ByClass:
    values, labels = values.astype(np.float64), labels.astype(np.float64)
    errors = values - labels
    return {
        "mae": float(np.abs(errors).mean()),
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "bias": float(errors.mean()),
        "correlation": _correlation(values, labels) if values.shape[1] > 1 else _correlation(values.T, labels.T),
        "mae_of_mean": float(np.abs(labels - labels.mean()).mean()),
    }


def _correlation(first: np.ndarray, second: np.ndarray) -> float | None:
    """Pearson's, averaged over the rows where both vary."""
    varied = (np.ptp(first, axis=1) > 0) & (np.ptp(second, axis=1) > 0)
    if not varied.any():
        return None
    first, second = (rows[varied] - rows[varied].mean(1, keepdims=True) for rows in (first, second))
    return float(np.mean((first * second).sum(1) / np.sqrt((first**2).sum(1) * (second**2).sum(1))))
