"""`smolk eval` for a model of any task."""

from pathlib import Path
from typing import Any

from tinyml_smolk.inference.classifier_evaluation import evaluate_classifier
from tinyml_smolk.inference.evaluation import evaluate_segmenter
from tinyml_smolk.inference.window_evaluation import evaluate_windows
from tinyml_smolk.models.predictors import Predictor, load_predictor
from tinyml_smolk.results import Evaluation


def evaluate(model: str | Path | Predictor, data: Any, **options: Any) -> Evaluation:
    """Score a model on labelled data.

    `options` are those of `evaluate_segmenter` or `evaluate_classifier`; for other tasks, those of `load_windows`.
    """
    model = load_predictor(model) if isinstance(model, str | Path) else model
    if model.spec.kind.marks_artifacts:
        return evaluate_segmenter(model, data, **options)
    return (evaluate_classifier if model.spec.kind.has_classes else evaluate_windows)(model, data, **options)
