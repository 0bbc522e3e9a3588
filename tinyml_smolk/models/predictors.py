"""Any MODEL argument, as something that turns windows into outputs."""

from pathlib import Path
from typing import Protocol

import numpy as np

from tinyml_smolk.models.formats import ONNX, model_format
from tinyml_smolk.progress import track
from tinyml_smolk.spec import SignalSpec

__all__ = ["Predictor", "load_predictor"]

BATCH = 32  # windows that run together


class Predictor(Protocol):
    spec: SignalSpec
    name: str

    def predict(self, windows: np.ndarray) -> np.ndarray:
        """The model's own outputs `(count, outputs)` for conditioned windows `(count, channels, window)`.

        They are probabilities, unless `spec.returns` says otherwise or the task is one of values.
        """
        ...


def load_predictor(model: str | Path) -> Predictor:
    """Open a bundled name, a checkpoint or an ONNX file; the last needs no torch."""
    if model_format(model) is ONNX:
        from tinyml_smolk.models.onnx_model import OnnxModel

        return OnnxModel(model)
    from tinyml_smolk.models.checkpoints import load_model

    return load_model(model)


def as_predictor(model: str | Path | Predictor) -> Predictor:
    """Opens the model, unless it is open already."""
    return load_predictor(model) if isinstance(model, str | Path) else model


def predict_windows(model: Predictor, signals: np.ndarray, indices: np.ndarray | None = None) -> np.ndarray:
    """Gives the outputs for the chosen windows, or for all. They are read from disk a batch at a time."""
    indices = np.arange(len(signals)) if indices is None else indices
    starts = track(range(0, len(indices), BATCH), "Running the model")
    return np.concatenate([model.predict(signals[indices[start : start + BATCH]]) for start in starts])
