"""The functions that run a model, for which MODEL may also be a bundle. Its converted model is then what runs."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from exporters.bundle import Bundle
from exporters.quality import BundleModel
from tinyml_smolk import predictors
from tinyml_smolk.classifying import classify_recording
from tinyml_smolk.models.formats import model_format
from tinyml_smolk.predicting import predict_recording
from tinyml_smolk.predictors import Predictor
from tinyml_smolk.segmenting import segment_recording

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


predict = _taking_bundles(predict_recording)
segment = _taking_bundles(segment_recording)
classify = _taking_bundles(classify_recording)
evaluate = _taking_bundles(predictors.evaluate)
