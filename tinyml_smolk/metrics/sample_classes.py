"""How well a class for each sample matches its labels."""

from collections.abc import Sequence

import numpy as np

from tinyml_smolk.errors import InputError
from tinyml_smolk.results import SampleClassScores


def score_sample_classes(predictions: np.ndarray, labels: np.ndarray, names: Sequence[str]) -> SampleClassScores:
    """Pooled over all samples. `dice` is the mean over the classes that either side has; the others' is None."""
    if predictions.shape != labels.shape or not np.isin(labels, np.arange(len(names))).all():
        raise InputError(
            f"Labels shaped {labels.shape} do not fit predictions shaped {predictions.shape}, of {len(names)} classes.",
            f"Give each sample a whole number from 0 to {len(names) - 1}.",
        )
    hits, called, present = (
        np.bincount(codes.ravel().astype(int), minlength=len(names))
        for codes in (predictions[predictions == labels], predictions, labels)
    )
    by_class = {
        name: float(2 * hit / total) if total else None
        for name, hit, total in zip(names, hits, called + present, strict=True)
    }
    return {
        "dice": float(np.mean([dice for dice in by_class.values() if dice is not None])),
        "accuracy": float(hits.sum() / labels.size),
        "dice_by_class": by_class,
    }
