"""Opens any MODEL, also a bundle, and gives the functions that run one. Of a bundle, the converted model runs."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from exporters.bundle import Bundle, load_bundle
from exporters.checks.input_range import check_signal_range
from exporters.receptive_field import with_receptive_field
from tinyml_smolk.inference import classifying, evaluation, predicting, segmenting
from tinyml_smolk.models.formats import model_format
from tinyml_smolk.models.predictors import Predictor, as_predictor
from tinyml_smolk.models.receptive_field import ReceptiveField
from tinyml_smolk.quality import QualityScores, Search, score_recording
from tinyml_smolk.recordings import Recording
from tinyml_smolk.signal.preparation import model_inputs

__all__ = ["open_model"]

Rest = ParamSpec("Rest")
Result = TypeVar("Result")
AnyModel = str | Path | Predictor | Bundle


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
        self.receptive_field = ReceptiveField(*streaming.reach, streaming.period) if streaming else None

    def predict(self, windows: np.ndarray) -> np.ndarray:
        """Probabilities `(count, outputs)` for conditioned windows `(count, channels, window)`."""
        ports, outputs = self.manifest.inputs, []
        for inputs in zip(*model_inputs(windows, self.spec), strict=True):
            encoded = [port.encode(values) for port, values in zip(ports, inputs, strict=True)]
            outputs.append(self.manifest.output.decode(self._runner.run(encoded)).ravel())
        return np.stack(outputs)

    def check_input_range(self, name: str, signals: list[np.ndarray]) -> float | None:
        """Gives the share of the conditioned signals that is outside the calibrated range, and warns if it is large."""
        return check_signal_range(self.manifest, name, signals)


def open_model(model: AnyModel) -> Predictor:
    """Opens a bundle or any other MODEL. One that is open already is given back."""
    if isinstance(model, Bundle) or (
        isinstance(model, str | Path) and Path(model).is_dir() and not model_format(model)
    ):
        return BundleModel(model)
    return with_receptive_field(as_predictor(model))


def _taking_any_model(
    function: Callable[Concatenate[Any, Rest], Result],
) -> Callable[Concatenate[AnyModel, Rest], Result]:
    @functools.wraps(function)
    def run(model: Any, *arguments: Rest.args, **options: Rest.kwargs) -> Result:
        return function(open_model(model), *arguments, **options)

    return run


predict_recording = _taking_any_model(predicting.predict_recording)
segment_recording = _taking_any_model(segmenting.segment_recording)
classify_recording = _taking_any_model(classifying.classify_recording)
evaluate = _taking_any_model(evaluation.evaluate)
evaluate_segmenter = _taking_any_model(evaluation.evaluate_segmenter)


def score_quality(
    recording: str | Path | Recording, task: str | Path | Predictor, search: Search | None = None, **options: Any
) -> QualityScores:
    """Does what `score_recording` does, but `task` may also be a bundle."""
    return score_recording(recording, task, search, open_model=open_model, **options)
