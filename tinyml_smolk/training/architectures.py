"""`smolk train`: which function trains each architecture."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError
from tinyml_smolk.results import ClassifierTraining, MotionTraining, SegmenterTraining
from tinyml_smolk.training.classification import train_classifier
from tinyml_smolk.training.motion import train_motion
from tinyml_smolk.training.segmentation import train_live_segmenter, train_segmenter

Training = SegmenterTraining | ClassifierTraining | MotionTraining

_TRAINERS: dict[str, Callable[..., Training]] = {
    "smolk-live": train_live_segmenter,
    "smolk-motion": train_motion,
    "smolk-segmenter": train_segmenter,
    **{name: functools.partial(train_classifier, name) for name in ("smolk-classifier", "ecgencode-1", "ecgencode-2")},
}


def train(architecture: str, data: str | Path | Windows, out: str | Path, **options: Any) -> Training:
    """Train and write the checkpoint `out`. `options` are those of the architecture's own function."""
    if architecture not in _TRAINERS:
        raise InputError(f"The architecture {architecture!r} is unknown.", f"Use one of {', '.join(_TRAINERS)}.")
    return _TRAINERS[architecture](data, out, **options)
