"""Applies tinyml_smolk.quality's signal-quality index to bundles."""

from pathlib import Path
from typing import Any

import numpy as np

from exporters.bundle import Bundle, load_bundle
from tinyml_smolk.inference.locality import Reach
from tinyml_smolk.models.formats import model_format
from tinyml_smolk.models.predictors import Predictor, load_predictor
from tinyml_smolk.quality import QualityScores, Search, score_recording
from tinyml_smolk.recordings import Recording
from tinyml_smolk.signal.preparation import model_inputs

__all__ = ["open_model"]


class BundleModel:
    """A bundle's model.tflite on desktop TFLite Micro: the arithmetic that the board does."""

    def __init__(self, bundle: str | Path | Bundle) -> None:
        from exporters.backends.tflite.interpreter import MicroRunner

        bundle = load_bundle(bundle)
        self.manifest = bundle.manifest
        self._runner = MicroRunner(bundle.tflite_path.read_bytes())
        self.spec = bundle.manifest.spec
        self.name = f"{bundle.manifest.name} ({bundle.manifest.precision})"
        streaming = bundle.manifest.streaming
        self.reach = Reach(*streaming.reach, streaming.period) if streaming else None  # `segment` streams by it

    def predict(self, windows: np.ndarray) -> np.ndarray:
        """Probabilities `(count, outputs)` for conditioned windows `(count, channels, window)`."""
        ports, outputs = self.manifest.inputs, []
        for inputs in zip(*model_inputs(windows, self.spec), strict=True):
            encoded = [port.encode(values) for port, values in zip(ports, inputs, strict=True)]
            outputs.append(self.manifest.output.decode(self._runner.run(encoded)).ravel())
        return np.stack(outputs)


def open_model(model: str | Path) -> Predictor:
    """A bundle's folder, or any other MODEL."""
    return BundleModel(model) if Path(model).is_dir() and model_format(model) is None else load_predictor(model)


def score_quality(
    recording: str | Path | Recording, task: str | Path | Predictor, search: Search | None = None, **options: Any
) -> QualityScores:
    """`score_recording`, for which `task` may also be a bundle."""
    return score_recording(recording, task, search, open_model=open_model, **options)
