"""Quicker ways to run a model that states its `receptive_field`: over a whole stream, or on part of a window."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from tinyml_smolk.models.predictors import Predictor
from tinyml_smolk.models.receptive_field import stitched
from tinyml_smolk.signal.preparation import scales_by_position

_NETWORK_BLOCK = 2048  # samples; our networks take any length, and longer blocks would only fill the memory

# A conditioned signal (channels, time) to each sample's probability, not yet smoothed.
StreamModel = Callable[[np.ndarray], np.ndarray]
# (normalised windows, start, stop) to what the model would give for those samples from the whole windows.
LocalModel = Callable[[np.ndarray, int, int], np.ndarray]


def stream_model(model: Predictor) -> StreamModel | None:
    """Computes what the board's streaming form does, with zeros after the signal's end. None if there is no form."""
    spec, field = model.spec, getattr(model, "receptive_field", None)
    if (
        field is None
        or not spec.kind.per_sample
        or scales_by_position(spec)
        or spec.spectrum
        or spec.hop % field.period
    ):
        return None
    window = _NETWORK_BLOCK if hasattr(model, "network") else spec.window
    return functools.partial(stitched, model.predict, window=window, field=field)


def local_model(model: Predictor) -> LocalModel | None:
    """Computes only some of a window's outputs. None if the model needs whole windows."""
    runner: Any = getattr(model, "network", model)
    return runner.predict_part if getattr(runner, "runs_in_part", False) else None
