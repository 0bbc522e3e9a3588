"""Any MODEL argument, as something that turns windows into outputs."""

from pathlib import Path
from typing import Protocol

import numpy as np

from tinyml_smolk.errors import InputError
from tinyml_smolk.models.formats import ONNX, model_format
from tinyml_smolk.progress import track
from tinyml_smolk.spec import SignalSpec

__all__ = ["Predictor", "load_predictor"]

_BATCH = 32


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


def signal_predictor(model: str | Path | Predictor) -> Predictor:
    """The model, opened if it is a path, if it can be run over a recording."""
    model = load_predictor(model) if isinstance(model, str | Path) else model
    if model.spec.tensor_shape:
        raise InputError(
            f"{model.name} is a plain tensor model, so it takes no recording.",
            "Export it with --rate if it takes a signal, or give `smolk eval` or `smolk bench` a .npy of its inputs.",
        )
    return model


def predict_windows(model: Predictor, signals: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The outputs for the chosen windows, which are read from disk a batch at a time."""
    starts = track(range(0, len(indices), _BATCH), "Running the model")
    return np.concatenate([model.predict(signals[indices[start : start + _BATCH]]) for start in starts])
