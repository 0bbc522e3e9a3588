"""Reads a classifier's outputs on a recording, and warns where the model or the recording is not as expected."""

import dataclasses
import warnings

import numpy as np

from tinyml_smolk.datasets.ecg_labels import LEADS
from tinyml_smolk.errors import SmolkWarning
from tinyml_smolk.metrics.classes import class_flags
from tinyml_smolk.models.predictors import Predictor
from tinyml_smolk.progress import note
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.columns.channels import channel_key
from tinyml_smolk.recordings.stretches import Stretch
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import decide
from tinyml_smolk.tasks.values import SURELY_A_VALUE

_ROUNDING = 1e-3


def window_flags(outputs: np.ndarray, readable: np.ndarray, spec: SignalSpec) -> np.ndarray:
    """Gives each window's labels as bool `(windows, classes)`, decided as the board decides them."""
    return class_flags(decide(outputs, spec), spec) & readable[:, None]


def with_evident_logits(model: Predictor, outputs: np.ndarray) -> SignalSpec:
    """A version 1 record does not say that its model returns logits. They are still shown as probabilities."""
    spec = model.spec
    are_chances = -_ROUNDING <= outputs.min() <= outputs.max() <= 1 + _ROUNDING
    if spec.returns or (are_chances and (any(spec.thresholds) or not spec.thresholds)):
        return spec
    if outputs.min() >= 0 and outputs.min(0).max() >= SURELY_A_VALUE:
        message = f"{model.name} seems to return values, not classes. If so, export it again with --task regression."
        warnings.warn(message, SmolkWarning, stacklevel=3)
        return spec
    if spec.thresholds:
        note(f"{model.name} returns logits, shown here as probabilities. Its stored thresholds apply to the logits.")
    return dataclasses.replace(spec, returns="logits")


def warn_of_doubts(recording: Recording, spec: SignalSpec, stretches: list[Stretch]) -> None:
    """Warns of each way in which the recording is not what the model was made for."""
    doubts, leads = [], set(map(channel_key, LEADS))
    if any(stretch.signal.shape[-1] < spec.window for stretch in stretches):
        doubts.append(
            f"{recording.name} has no unbroken {spec.seconds:g} s, so its signal is repeated to fill a window."
        )
    for found, wanted, samples in zip(recording.channels, spec.channels, recording.samples, strict=True):
        if channel_key(found) != channel_key(wanted) and {channel_key(found), channel_key(wanted)} <= leads:
            doubts.append(f"The model was made for lead {wanted}, and is given lead {found}.")
        if np.nanmin(samples) == np.nanmax(samples):
            doubts.append(f"Channel {found} of {recording.name} is flat; its electrode may be off.")
    for doubt in doubts:
        warnings.warn(doubt, SmolkWarning, stacklevel=4)
