"""The windows from which int8 ranges are measured, and on which an export checks itself."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from exporters.bundle import Port
from exporters.frontends.source import Source
from tinyml_smolk.datasets.load import load_windows, synthetic_windows
from tinyml_smolk.datasets.synthetic.random_values import RANDOM, random_windows
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.progress import note
from tinyml_smolk.signal.input_layout import as_windows, shapes_taken
from tinyml_smolk.spec import SignalSpec

Calibration = str | Path | Windows | np.ndarray

MAX_WINDOWS = 256
_FEWEST_WINDOWS, _ADVISED_WINDOWS = 4, 16
_SYNTHETIC_WINDOWS = 128
_SYNTHETIC_SEED = 1  # `--data synthetic` uses 0, so that checks see other windows


def calibration_windows(source: Source, data: Calibration | None, needed: bool, reading: dict[str, Any]) -> Windows:
    """Loads `data`, or chooses windows where none is given.

    `needed` says that the result depends on the data; a float export only checks itself on it.
    """
    spec = source.spec
    if data is None and source.calibrates_on_synthetic:
        return synthetic_windows(spec, _SYNTHETIC_WINDOWS if needed else _ADVISED_WINDOWS, _SYNTHETIC_SEED)
    if source.quantised and (data is None or (isinstance(data, str) and data == RANDOM)):
        (signal,) = source.quantised.inputs
        span = Port("", signal.shape, "int8", signal.scale, signal.zero_point).span
        return random_windows(spec, _ADVISED_WINDOWS, span, _SYNTHETIC_SEED)
    if source.requantised and data is None:
        raise InputError(
            f"The file's own int8 scales cannot be kept: {source.requantised}.",
            "Give --calibrate with signals like those that the model will see, and it is quantised afresh.",
        )
    if source.requantised:
        note(f"Quantising afresh, since the file's own int8 scales cannot be kept: {source.requantised}.")
    if data is None and needed:
        raise InputError(
            "int8, int16 and --fast need calibration data, and none was given.",
            "Give --calibrate with signals like those that the model will see.",
        )
    if data is None:
        noise = np.random.default_rng(0).normal(size=(_FEWEST_WINDOWS, len(spec.channels), spec.window))
        return Windows("synthetic noise", noise.astype(np.float32), synthetic=True)
    if isinstance(data, np.ndarray):
        signals = as_windows(data, spec)
        data = Windows("the calibration array", data if signals is None else signals)
    if not isinstance(data, Windows):
        data = load_windows(data, spec, limit=MAX_WINDOWS, **reading)
    return _usable(data.spread(MAX_WINDOWS), spec)


def _usable(data: Windows, spec: SignalSpec) -> Windows:
    if data.signals.shape[1:] != (len(spec.channels), spec.window):
        raise InputError(
            f"The calibration data is shaped {data.signals.shape}.",
            f"Give {shapes_taken(spec)}.",
        )
    if not np.isfinite(data.signals).all():
        raise InputError("The calibration data holds NaN or infinite values.", "Leave those windows out.")
    lively = data.take(np.flatnonzero(np.ptp(data.signals, axis=-1).any(-1)))
    if len(data) and not len(lively):
        raise InputError(f"The calibration data is flat: {data.name} has no signal.", "Give real recordings.")
    if len(lively) < _FEWEST_WINDOWS:
        raise InputError(
            f"The calibration data is too small: it has {len(lively)} windows with a signal.",
            f"Give at least {_FEWEST_WINDOWS}, and better {_ADVISED_WINDOWS} or more.",
        )
    if len(lively) < _ADVISED_WINDOWS:
        message = f"Only {len(lively)} calibration windows: ranges may clip. {_ADVISED_WINDOWS} or more are safer."
        warnings.warn(message, SmolkWarning, stacklevel=4)
    return lively
