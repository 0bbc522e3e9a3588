"""One record for each task. Code elsewhere asks the record, and never which task it has."""

from typing import Literal

from tinyml_smolk.tasks.classes import Classification, Multilabel
from tinyml_smolk.tasks.delineation import Delineation
from tinyml_smolk.tasks.record import TaskRecord
from tinyml_smolk.tasks.segmentation import Segmentation
from tinyml_smolk.tasks.values import Regression, Signal

TaskName = Literal["segmentation", "classification", "multilabel", "regression", "signal", "delineation"]

# The firmware numbers the tasks in this order, so a new one goes last.
TASKS: dict[str, TaskRecord] = {
    "segmentation": Segmentation(),
    "classification": Classification(),
    "multilabel": Multilabel(),
    "regression": Regression(),
    "signal": Signal(),
    "delineation": Delineation(),
}
