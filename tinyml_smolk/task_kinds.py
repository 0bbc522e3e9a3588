"""The tasks' names, and the plain facts about each that a signal record needs. Their code is in tasks/."""

import importlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

TaskName = Literal[
    "segmentation", "classification", "multilabel", "regression", "signal", "delineation", "rate_tracking"
]


@dataclass(frozen=True)
class TaskKind:
    name: str
    model_noun: str  # what a model with this task is called
    output_noun: str | None = None  # what each name in the signal record's `classes` stands for, if it needs any
    per_sample: bool = False  # it gives results along time, not one set for each window
    has_labels: bool = True  # its outputs stand for probabilities, and not for values in units of their own
    marks_artifacts: bool = False  # it gives a mask
    has_classes: bool = False  # it gives the classes of a whole window
    exclusive: bool = False  # exactly one class applies
    tracks_rate: bool = False  # it reads motion spectra, and a tracker turns its outputs into a heart rate

    def thresholds_taken(self, classes: int) -> int:
        """Counts the thresholds that a signal record with so many classes may give."""
        if not self.has_classes:
            return int(self.marks_artifacts)
        return int(classes == 2) if self.exclusive else classes

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            # `SignalSpec.kind` was released with the task's methods on it. Our own code calls `task_of`.
            if name.startswith("_"):
                raise AttributeError(name)
            return object.__getattribute__(importlib.import_module("tinyml_smolk.tasks").TASKS[self.name], name)


# The firmware numbers the tasks in this order, so a new one goes last.
KINDS = {
    kind.name: kind
    for kind in (
        TaskKind("segmentation", "segmenter", per_sample=True, marks_artifacts=True),
        TaskKind("classification", "classifier", "class", has_classes=True, exclusive=True),
        TaskKind("multilabel", "classifier", "class", has_classes=True),
        TaskKind("regression", "regression model", "value", has_labels=False),
        TaskKind("signal", "signal model", "output", per_sample=True, has_labels=False),
        TaskKind("delineation", "delineator", "class", per_sample=True, exclusive=True),
        TaskKind("rate_tracking", "heart rate model", "value", has_labels=False, tracks_rate=True),
    )
}


def tracks_rate(task: str | None) -> bool:
    """Tells that fact for a task's name, which may be missing or unknown before there is a signal record."""
    return task in KINDS and KINDS[task].tracks_rate
