"""Turns a filtered window into a model's inputs: its scaling, its layout and any spectrum."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from tinyml_smolk.errors import InputError, first_line
from tinyml_smolk.signal.input_layout import by_channel, in_model_order
from tinyml_smolk.signal.motion_spectra import motion_spectra
from tinyml_smolk.spec import SignalSpec

__all__ = ["model_inputs"]

# A window whose deviation or range is below this share of its level is flat, and normalises to zeros.
FLAT_DEVIATION = 1e-6
_CONSTANTS = ("mean", "std")


def normalise(windows: np.ndarray, spec: SignalSpec) -> np.ndarray:
    """Scales windows shaped `(..., channels, window)`. Running normalisation has happened before, in the filter."""
    if spec.normalisation in ("none", "running"):
        return np.asarray(windows, np.float32)
    windows = np.asarray(windows, np.float64)
    if spec.normalisation == "fixed":
        centre, spread = fixed_scaling(spec)
        return ((windows - centre) / spread).astype(np.float32)
    if spec.normalisation == "minmax":
        centre, spread = windows.min(-1, keepdims=True), np.ptp(windows, axis=-1, keepdims=True)
    else:
        centre, spread = windows.mean(-1, keepdims=True), windows.std(-1, keepdims=True)
    spread[spread <= FLAT_DEVIATION * np.abs(centre)] = np.inf
    return ((windows - centre) / spread).astype(np.float32)


def model_inputs(windows: np.ndarray, spec: SignalSpec) -> list[np.ndarray]:
    """The float32 inputs for conditioned windows shaped `(count, channels, window)`, in the model's own order."""
    if spec.kind.tracks_rate:
        return [motion_spectra(windows)]
    prepared = normalise(windows, spec)
    if not spec.spectrum:
        return [in_model_order(prepared, spec.interleave)]
    return [prepared, scipy.signal.periodogram(prepared[:, 0], fs=spec.rate_hz)[1].astype(np.float32)]


def fixed_scaling(spec: SignalSpec) -> tuple[np.ndarray, np.ndarray]:
    """Gives the stated mean and deviation as `(channels, 1)`, or as `(channels, window)` if they vary along time."""
    mean, std = np.broadcast_arrays(_by_channel(spec.mean or (0.0,), spec), _by_channel(spec.std or (1.0,), spec))
    return mean, std


def _by_channel(constants: tuple[float, ...], spec: SignalSpec) -> np.ndarray:
    channels, values = len(spec.channels), np.array(constants)
    if len(values) == 1 or (len(values) == channels and not spec.tensor_shape):
        return np.broadcast_to(values[:, None], (channels, 1))
    if len(values) == spec.window and not spec.tensor_shape:
        return np.broadcast_to(values, (channels, spec.window))
    return by_channel(np.resize(values, (1, channels * spec.window)), spec)[0]


def scales_by_position(spec: SignalSpec) -> bool:
    """Tells whether a sample's scaling depends on the window that it is in, which rules out a streaming form."""
    return spec.normalisation in ("zscore", "minmax") or fixed_scaling(spec)[0].shape[1] > 1


def with_stated_scaling(given: dict[str, Any]) -> dict[str, Any]:
    """Completes the signal fields that a user gave, so that they replace any scaling that the model's file holds.

    `mean` and `std` may each be a number, an array in the model's own layout, "A,B,.." or the path of a .npy.
    """
    stated = {name: _numbers(name, given[name]) for name in _CONSTANTS if given.get(name) is not None}
    stated = {name: values for name, values in stated.items() if values}
    given = {name: value for name, value in given.items() if name not in _CONSTANTS}
    if not stated:
        return given if given.get("normalisation", "fixed") == "fixed" else given | {"mean": (), "std": ()}
    if given.get("normalisation", "fixed") not in ("fixed", "none"):
        raise InputError(
            f"--mean and --std state a fixed scaling, and --normalisation {given['normalisation']} is another.",
            "Give one or the other.",
        )
    return given | {"normalisation": "fixed", "mean": (), "std": ()} | stated


def _numbers(name: str, stated: Any) -> tuple[float, ...]:
    try:
        if isinstance(stated, str | Path):
            is_file = str(stated).lower().endswith(".npy")
            stated = np.load(stated, allow_pickle=False) if is_file else str(stated).split(",")
        values = tuple(np.asarray(stated, np.float64).ravel().tolist())
    except (OSError, EOFError, TypeError, ValueError) as error:
        raise InputError(
            f"--{name} cannot be read ({first_line(error)}).",
            "Give one number, numbers with commas between, or a .npy of numbers.",
        ) from error
    if not all(map(math.isfinite, values)):
        raise InputError(f"--{name} holds NaN or an infinite value.", "Give finite numbers.")
    return values


def describe_scaling(spec: SignalSpec) -> str:
    """Names the normalisation, with its constants where they are few."""
    if spec.normalisation != "fixed":
        return spec.normalisation

    def listed(values: tuple[float, ...]) -> str:
        return ",".join(f"{value:g}" for value in values) if len(values) <= 12 else f"{len(values)} values"

    return f"fixed, (x - {listed(spec.mean or (0.0,))}) / {listed(spec.std or (1.0,))}"
