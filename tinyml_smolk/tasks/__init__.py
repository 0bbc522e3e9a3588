"""One record for each task. Code elsewhere asks the record, and never which task it has."""

import numpy as np

from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.task_kinds import KINDS
from tinyml_smolk.tasks.classes import Classification, Multilabel
from tinyml_smolk.tasks.delineation import Delineation
from tinyml_smolk.tasks.heart_rate import HeartRate
from tinyml_smolk.tasks.record import TaskRecord
from tinyml_smolk.tasks.segmentation import Segmentation
from tinyml_smolk.tasks.values import Regression, Signal

__all__ = ["decide"]

_RECORDS: dict[str, type[TaskRecord]] = {
    "segmentation": Segmentation,
    "classification": Classification,
    "multilabel": Multilabel,
    "regression": Regression,
    "signal": Signal,
    "delineation": Delineation,
    "rate_tracking": HeartRate,
}
TASKS = {name: _RECORDS[name](**vars(kind)) for name, kind in KINDS.items()}


def task_of(spec: SignalSpec) -> TaskRecord:
    return TASKS[spec.task]


def decide(probabilities: np.ndarray, spec: SignalSpec) -> np.ndarray:
    """Predictions for what a model's `predict` gave: a mask, a class index, a flag for each class, or a class for each
    position along time. A model that returns values has none, so its rows are empty.
    """
    return task_of(spec).decide(probabilities, spec)
