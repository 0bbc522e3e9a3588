"""`smolk eval` for the tasks whose few scores say it all: values, signals, and a class for each sample."""

from pathlib import Path
from typing import Any, cast

import numpy as np

from tinyml_smolk.datasets.load import load_windows, require_labels
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.models.predictors import Predictor, predict_windows
from tinyml_smolk.results import SampleClassEvaluation, ValueEvaluation
from tinyml_smolk.tasks import task_of


def evaluate_windows(
    model: Predictor, data: str | Path | Windows, *, limit: int | None = None, seed: int = 0, **reading: Any
) -> ValueEvaluation | SampleClassEvaluation:
    """`limit` is a number of windows, evenly spread. Nothing here is random, so `seed` has no effect.

    `reading` goes to `load_windows`.
    """
    spec = model.spec
    windows = data.spread(limit) if isinstance(data, Windows) else load_windows(data, spec, limit=limit, **reading)
    labels = require_labels(windows)
    outputs = predict_windows(model, windows.signals, np.arange(len(windows)))
    result = {"model": model.name, "data": windows.name, "synthetic": windows.synthetic, "windows": len(windows)}
    return cast(ValueEvaluation | SampleClassEvaluation, result | task_of(spec).scores(outputs, labels, spec))
