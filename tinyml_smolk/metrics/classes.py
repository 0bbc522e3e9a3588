"""Scores for one class a window, or for any number of labels a window."""

from typing import Any, cast

import numpy as np

from tinyml_smolk.errors import InputError
from tinyml_smolk.results import ClassScores
from tinyml_smolk.spec import SignalSpec

_RATES = ("f1", "sensitivity", "specificity", "precision")
_INTERVAL_PERCENTILES = (2.5, 97.5)


def class_scores(
    probabilities: np.ndarray,
    predicted: np.ndarray,
    labels: np.ndarray,
    spec: SignalSpec,
    *,
    bootstrap: int = 0,
    groups: np.ndarray | None = None,
    seed: int = 0,
) -> ClassScores:
    """Scores each class against the rest, from its probabilities and the classes that were predicted."""
    truth, called = class_flags(labels, spec), class_flags(predicted, spec)
    ranks = [np.unique(column, return_inverse=True)[1] for column in probabilities.T]

    def scores(weights: np.ndarray) -> dict[str, np.ndarray]:
        by_class = _rates(truth, called, weights)
        by_class["auc"] = np.array([_auc(*pair, weights) for pair in zip(ranks, truth.T, strict=True)])
        macro = {f"macro_{name}": _mean_of_defined(values) for name, values in by_class.items()}
        if not spec.kind.exclusive:
            return by_class | macro | {"hamming_loss": np.average((truth != called).mean(1), weights=weights)}
        return by_class | macro | {"accuracy": np.average(predicted == labels, weights=weights)}

    result = _arrange(scores(np.ones(len(labels))), spec, lambda value: None if np.isnan(value) else float(value))
    result["support"] = dict(zip(spec.classes, truth.sum(0).tolist(), strict=True))
    if spec.kind.exclusive:
        result["confusion"] = (truth.T.astype(int) @ called.astype(int)).tolist()  # a row for each true class
    if bootstrap:
        members = np.arange(len(labels)) if groups is None else np.unique(groups, return_inverse=True)[1]
        count, random = members.max() + 1, np.random.default_rng(seed)
        draws = [
            scores(np.bincount(random.integers(count, size=count), minlength=count)[members]) for _ in range(bootstrap)
        ]
        stacked = {name: np.stack([draw[name] for draw in draws], -1) for name in draws[0]}
        result["intervals"] = _arrange(stacked, spec, _interval)
    return cast(ClassScores, result)


def class_flags(labels: np.ndarray, spec: SignalSpec) -> np.ndarray:
    """Class indices or flags, as `(count, classes)` booleans."""
    return labels[:, None] == np.arange(len(spec.classes)) if spec.kind.exclusive else labels.astype(bool)


def best_threshold(probabilities: np.ndarray, truth: np.ndarray) -> float:
    """The threshold with the highest F1, midway between two neighbouring probabilities; 0.5 with no positive."""
    if not truth.any():
        return 0.5
    values, ranks = np.unique(probabilities, return_inverse=True)
    hits, called = (np.bincount(ranks, weights)[::-1].cumsum()[::-1] for weights in (truth, None))
    best = int(np.argmax(2 * hits / (called + truth.sum())))
    return (float(values[best]) + (float(values[best - 1]) if best else 0.0)) / 2


def require_matching(probabilities: np.ndarray, labels: np.ndarray, spec: SignalSpec) -> None:
    count, classes = len(probabilities), len(spec.classes)
    shape, values = ((count,), classes) if spec.kind.exclusive else ((count, classes), 2)
    if count == 0 or probabilities.shape != (count, classes) or labels.shape != shape:
        raise InputError(
            f"Probabilities shaped {probabilities.shape} and labels shaped {labels.shape} do not suit a {spec.task} "
            f"model with {classes} classes.",
            "Use labelled data for this model's task.",
        )
    if not np.isin(labels, np.arange(values)).all():
        raise InputError("The labels do not suit this model.", f"Use whole numbers from 0 to {values - 1}.")
    if not np.isfinite(probabilities).all():
        raise InputError("Some probabilities are not numbers.", "Check the signals and the model for NaN.")


def _rates(truth: np.ndarray, called: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    hits, positives, calls = weights @ (truth & called), weights @ truth, weights @ called
    negatives = weights.sum() - positives
    return {
        "f1": _ratio(2 * hits, positives + calls),
        "sensitivity": _ratio(hits, positives),
        "specificity": _ratio(negatives - (calls - hits), negatives),
        # A class that is present and never called counts as 0, or ignoring a class would raise the average.
        "precision": _ratio(hits, np.where(calls > 0, calls, positives)),
    }


def _auc(ranks: np.ndarray, truth: np.ndarray, weights: np.ndarray) -> np.ndarray:
    # Ranked once, a bootstrap draw needs no sort; that is some 30 times faster than scikit-learn's function.
    positives, negatives = np.bincount(ranks, weights * truth), np.bincount(ranks, weights * ~truth)
    return _ratio(positives @ (negatives.cumsum() - negatives / 2), positives.sum() * negatives.sum())


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.where(whole > 0, whole, np.nan)


def _mean_of_defined(values: np.ndarray) -> np.ndarray:
    return _ratio(np.nansum(values), np.isfinite(values).sum())


def _interval(draws: np.ndarray) -> list[float] | None:
    defined = draws[np.isfinite(draws)]
    return np.percentile(defined, _INTERVAL_PERCENTILES).tolist() if len(defined) else None


def _arrange(scores: dict[str, np.ndarray], spec: SignalSpec, convert: Any) -> dict[str, Any]:
    def by_class(name: str) -> dict[str, Any]:
        return {label: convert(value) for label, value in zip(spec.classes, scores[name], strict=True)}

    overall = "accuracy" if spec.kind.exclusive else "hamming_loss"
    return {
        **{name: convert(scores[f"macro_{name}"]) for name in _RATES},
        "auc": by_class("auc"),
        "macro_auc": convert(scores["macro_auc"]),
        overall: convert(scores[overall]),
        "by_class": {name: by_class(name) for name in _RATES},
    }
