"""Any MODEL argument, as something that turns windows into probabilities."""

from pathlib import Path
from typing import Any, Protocol

import numpy as np

from tinyml_smolk.results import ClassifierEvaluation, SegmenterEvaluation
from tinyml_smolk.spec import SignalSpec

__all__ = ["Predictor", "load_predictor"]


class Predictor(Protocol):
    spec: SignalSpec
    name: str

    def predict(self, windows: np.ndarray) -> np.ndarray:
        """Probabilities `(count, outputs)` for conditioned windows `(count, channels, window)`."""
        ...


def load_predictor(model: str | Path) -> Predictor:
    """Open a bundled name, a checkpoint or an ONNX file; the last needs no torch."""
    if Path(model).suffix.lower() == ".onnx":
        from tinyml_smolk.onnx_model import OnnxModel

        return OnnxModel(model)
    from tinyml_smolk.checkpoints import load_model

    return load_model(model)


def evaluate(model: str | Path | Predictor, data: Any, **options: Any) -> SegmenterEvaluation | ClassifierEvaluation:
    """Score a model on labelled data. `options` are those of `evaluate_segmenter` or `evaluate_classifier`."""
    model = load_predictor(model) if isinstance(model, str | Path) else model
    return model.spec.kind.evaluate(model, data, **options)
