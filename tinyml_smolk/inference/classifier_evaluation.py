"""`smolk eval` for a classifier: scores for each window and each record. evaluation.py is for segmenters."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from tinyml_smolk.datasets.ecg.loading import EcgSet
from tinyml_smolk.datasets.labelled_ecg import count_remembered, load_labelled
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.models.predictors import Predictor, load_predictor, predict_windows
from tinyml_smolk.results import ClassifierEvaluation, ClassScores, SetScores
from tinyml_smolk.tasks.class_scores import as_probabilities, score_classes

__all__ = ["evaluate_classifier"]

BOOTSTRAP_DRAWS = 1000


def evaluate_classifier(
    model: str | Path | Predictor,
    data: str | Path | Windows,
    *,
    split: str = "all",
    bootstrap: int = BOOTSTRAP_DRAWS,
    seed: int = 0,
    limit: int | None = None,
    **reading: Any,
) -> ClassifierEvaluation:
    """`score_classes` over the windows, and under `per_record` over each record's mean probabilities.

    `split` is all, train, validation or test. `limit` is a number of records. `reading` goes to `load_windows`.
    """
    model = load_predictor(model) if isinstance(model, str | Path) else model
    if not model.spec.kind.has_classes:
        raise InputError(f"{model.name} is a {model.spec.kind.model_noun}.", "Use `smolk.eval`, which scores any task.")
    if bootstrap < 0:
        raise InputError(f"{bootstrap} bootstrap draws were asked for.", "Give 0 for no intervals, or more.")
    found = load_labelled(data, model.spec, split=split, limit=limit, **reading)
    seen = count_remembered(found, getattr(model, "provenance", {}).get("seen"))
    if seen:
        warnings.warn(
            f"{model.name} was trained or tuned on {seen:,} of these {len(set(found.records)):,} records, so the "
            "scores flatter it. --split test leaves them out.",
            SmolkWarning,
            stacklevel=2,
        )
    return {
        "model": model.name,
        "data": found.windows.name,
        "synthetic": found.windows.synthetic,
        "split": split,
        "records_trained_on": seen,
        "skipped": found.skipped,
        **score_set(model, found, np.arange(len(found.windows)), bootstrap, seed),
    }


def score_set(model: Predictor, data: EcgSet, indices: np.ndarray, bootstrap: int, seed: int) -> SetScores:
    outputs = predict_windows(model, data.windows.signals, indices)
    probabilities, spec = as_probabilities(outputs, model.spec)
    labels, groups = data.labels[indices], data.groups[indices]
    _, firsts, owners, counts = np.unique(
        data.records[indices], return_index=True, return_inverse=True, return_counts=True
    )
    means = np.stack([np.bincount(owners, column) / counts for column in probabilities.T], 1)

    def scores(values: np.ndarray, rows: np.ndarray | slice) -> ClassScores:
        return score_classes(values, labels[rows], spec, bootstrap=bootstrap, groups=groups[rows], seed=seed)

    per_window = scores(probabilities, slice(None))
    per_record = per_window if len(firsts) == len(indices) else scores(means, firsts)
    return {"windows": len(indices), "records": len(firsts), **per_window, "per_record": per_record}
