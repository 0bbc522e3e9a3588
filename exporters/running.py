"""The functions that run a model, for which MODEL may also be a bundle. Its converted model is then what runs."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from exporters.bundle import Bundle
from exporters.checks.input_range import check_input_range, signal_windows
from exporters.quality import BundleModel
from tinyml_smolk.inference import scoring
from tinyml_smolk.inference.classifying import classify_recording
from tinyml_smolk.inference.predicting import predict_recording
from tinyml_smolk.inference.segmenting import segment_recording
from tinyml_smolk.models.formats import model_format
from tinyml_smolk.models.predictors import Predictor
from tinyml_smolk.recordings.stretches import stretches

Rest = ParamSpec("Rest")
Result = TypeVar("Result")
AnyModel = str | Path | Predictor | Bundle


def _taking_bundles(
    function: Callable[Concatenate[Any, Rest], Result],
) -> Callable[Concatenate[AnyModel, Rest], Result]:
    @functools.wraps(function)
    def run(model: Any, *arguments: Rest.args, **options: Rest.kwargs) -> Result:
        is_folder = isinstance(model, str | Path) and Path(model).is_dir() and model_format(model) is None
        return function(BundleModel(model) if is_folder or isinstance(model, Bundle) else model, *arguments, **options)

    return run


def _checking_range(function: Callable[Concatenate[Any, Rest], Result]) -> Callable[Concatenate[Any, Rest], Result]:
    """Adds to a bundle's result on a recording the share of its input that lay outside the calibrated range."""

    @functools.wraps(function)
    def run(model: Any, *arguments: Rest.args, **options: Rest.kwargs) -> Result:
        result: Any = function(model, *arguments, **options)
        if not isinstance(model, BundleModel):
            return result
        recording = result.recording
        found = stretches(recording, model.spec, recording.no_signal())
        stacks = (stack for stretch in found for stack in signal_windows(stretch.signal, model.spec.window))
        return dataclasses.replace(result, outside_range=check_input_range(model.manifest, recording.name, stacks))

    return run


predict = _taking_bundles(_checking_range(predict_recording))
segment = _taking_bundles(_checking_range(segment_recording))
classify = _taking_bundles(_checking_range(classify_recording))
evaluate = _taking_bundles(scoring.evaluate)
