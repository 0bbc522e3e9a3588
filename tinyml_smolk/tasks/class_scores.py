"""A classifier's outputs as probabilities, and as scores against labels."""

import dataclasses
from typing import cast

import numpy as np

from tinyml_smolk.results import ClassScores
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of
from tinyml_smolk.tasks.classes import Classes

__all__ = ["score_classes"]


def score_classes(
    probabilities: np.ndarray,
    labels: np.ndarray,
    spec: SignalSpec,
    *,
    bootstrap: int = 0,
    groups: np.ndarray | None = None,
    seed: int = 0,
) -> ClassScores:
    """Score `(count, classes)` probabilities against class indices, or against flags for a multi-label model.

    Each class is scored against the rest. A score that the labels leave undefined is None, and stays out of the
    macro averages. With `bootstrap` draws, `intervals` has the same keys with a 95% interval for each; whole `groups`
    are drawn, since windows of one record or patient are not independent.
    """
    task, outputs, labels = cast(Classes, task_of(spec)), np.asarray(probabilities), np.asarray(labels)
    return task.class_scores(outputs, labels, spec, bootstrap=bootstrap, groups=groups, seed=seed)


def as_probabilities(outputs: np.ndarray, spec: SignalSpec) -> tuple[np.ndarray, SignalSpec]:
    """A classifier's outputs as probabilities, which can be averaged, and the record that decides on those."""
    if spec.returns is None:
        return outputs, spec
    return task_of(spec).results(outputs.astype(np.float64), spec)[:, 0], dataclasses.replace(spec, returns=None)
