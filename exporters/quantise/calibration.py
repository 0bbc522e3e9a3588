"""The windows from which int8 ranges are measured, and on which an export checks itself."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from exporters.frontends.source import Source
from tinyml_smolk.datasets.load import load_windows, synthetic_windows
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError, SmolkWarning

Calibration = str | Path | Windows | np.ndarray

MAX_WINDOWS = 256
_FEWEST_WINDOWS, _ADVISED_WINDOWS = 4, 16
_SYNTHETIC_WINDOWS = 128
_SYNTHETIC_SEED = 1  # `--data synthetic` uses 0, so that checks see other windows


def calibration_windows(source: Source, data: Calibration | None, needed: bool, reading: dict[str, Any]) -> Windows:
    """`needed` says that the result depends on the data; a float export only checks itself on it."""
    spec = source.spec
    if data is None and source.bundled:
        return synthetic_windows(spec, _SYNTHETIC_WINDOWS if needed else _ADVISED_WINDOWS, _SYNTHETIC_SEED)
    if data is None and needed:
        raise InputError(
            "int8 and --fast need calibration data, and none was given.",
            "Give --calibrate with signals like those that the model will see.",
        )
    if data is None:
        noise = np.random.default_rng(0).normal(size=(_FEWEST_WINDOWS, len(spec.channels), spec.window))
        return Windows("synthetic noise", noise.astype(np.float32), synthetic=True)
    if isinstance(data, np.ndarray):
        data = Windows("the calibration array", data[:, None] if data.ndim == 2 else data)
    if not isinstance(data, Windows):
        data = load_windows(data, spec, limit=MAX_WINDOWS, **reading)
    return _usable(data.spread(MAX_WINDOWS), (len(spec.channels), spec.window))


def _usable(data: Windows, shape: tuple[int, int]) -> Windows:
    if data.signals.shape[1:] != shape:
        raise InputError(
            f"The calibration data is shaped {data.signals.shape}.",
            f"Give (windows, {shape[0]}, {shape[1]}): channels, then time.",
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
