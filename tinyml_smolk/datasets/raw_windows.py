"""Takes raw windows through a model's whole signal path, and pairs each with its row of the user's own outputs."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from tinyml_smolk.datasets import arrays
from tinyml_smolk.datasets.load import load_windows, require_some
from tinyml_smolk.datasets.recording_windows import read_with_codes
from tinyml_smolk.datasets.synthetic.random_values import RANDOM
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError
from tinyml_smolk.progress import note
from tinyml_smolk.recordings.stretches import cut
from tinyml_smolk.signal.conditioning import bandpass_sections, condition
from tinyml_smolk.signal.input_layout import as_windows, shapes_taken
from tinyml_smolk.spec import SignalSpec


def paired_windows(
    data: str | Path | Windows | np.ndarray, rows: np.ndarray, spec: SignalSpec, limit: int | None, **reading: Any
) -> tuple[Windows, np.ndarray]:
    """Gives at most `limit` conditioned windows, evenly spread, and their `rows`. `reading` is `load_windows`'."""
    require_some(limit)
    if isinstance(data, str) and data in (RANDOM, "synthetic"):
        raise InputError(f"--expect needs the windows that it was made from, not {data} ones.", "Give them as --data.")
    rate_hz = reading.get("rate_hz") or spec.rate_hz
    filtered = reading.pop("filtered", None)
    at_own_rate = _at_rate(spec, rate_hz)
    if isinstance(data, Windows):
        windows = data
    elif isinstance(data, np.ndarray) or _is_stack(Path(data), at_own_rate):
        windows = _raw_stack(data, at_own_rate, reading)
        windows, rows = _spread(windows, rows, limit)
        return _conditioned(windows, rate_hz, spec, bool(filtered)), rows
    elif Path(data).is_file() and not reading.get("labels") and filtered is None:
        windows, rows = _cut_recording(Path(data), rows, spec, reading)
    else:
        windows = load_windows(data, spec, filtered=filtered, **reading)
    return _spread(windows, rows, limit)


def _at_rate(spec: SignalSpec, rate_hz: float) -> SignalSpec:
    """Describes the same windows before they are resampled."""
    if spec.tensor_shape or rate_hz == spec.rate_hz or not 0 < rate_hz < np.inf:
        return spec
    window = max(2, round(spec.seconds * rate_hz))
    return SignalSpec("segmentation", rate_hz, window, spec.channels, interleave=spec.interleave)


def _is_stack(path: Path, spec: SignalSpec) -> bool:
    return path.suffix.lower() == ".npy" and path.is_file() and arrays.holds_windows(path, spec)


def _raw_stack(data: str | Path | np.ndarray, spec: SignalSpec, reading: dict[str, Any]) -> Windows:
    if not isinstance(data, np.ndarray):
        return load_windows(data, spec, **reading)
    windows = array_windows(data, spec)
    return windows.inverted() if reading.get("invert") else windows


def array_windows(data: np.ndarray, spec: SignalSpec) -> Windows:
    """Takes an array as a .npy file of windows is taken."""
    signals = as_windows(data, spec)
    if signals is None or not np.isfinite(signals).all():
        raise InputError(f"The data is shaped {data.shape}.", f"Give finite numbers shaped {shapes_taken(spec)}.")
    return Windows("the array", signals.astype(np.float32))


def _conditioned(windows: Windows, rate_hz: float, spec: SignalSpec, filtered: bool) -> Windows:
    if spec.tensor_shape:
        return windows
    if filtered:
        spec = dataclasses.replace(spec, band_hz=None)
    elif len(bandpass_sections(spec)):
        note("The filter starts afresh in each raw window; --filtered says that they have been through it already.")
    signals = condition(windows.signals, rate_hz, spec)
    signals = signals.take(np.arange(spec.window), -1, mode="clip")  # resampling may give a sample more or less
    return dataclasses.replace(windows, signals=signals, labels=windows.labels if rate_hz == spec.rate_hz else None)


def _cut_recording(path: Path, rows: np.ndarray, spec: SignalSpec, reading: dict[str, Any]) -> tuple[Windows, Any]:
    """The rows are for windows side by side from the recording's start, or else for those that `predict` takes."""
    recording = read_with_codes(path, spec, **reading)[0]
    signals, places = cut(recording, spec)
    window_rows = spec.seconds * recording.rate_hz
    side_by_side = int((recording.samples.shape[-1] + 0.5) / window_rows)
    numbers = np.rint(places[:, 0] / window_rows).astype(int)
    aligned = (np.abs(places[:, 0] - numbers * window_rows) < 1) & (numbers < side_by_side)
    if len(rows) != side_by_side or not aligned.any():
        return Windows(str(path), signals), rows
    if left_out := side_by_side - int(aligned.sum()):
        note(f"Left out {left_out:,} of {side_by_side:,} windows, since a stretch with no signal breaks or moves them.")
    return Windows(str(path), signals[aligned]), rows[numbers[aligned]]


def _spread(windows: Windows, rows: np.ndarray, limit: int | None) -> tuple[Windows, np.ndarray]:
    if len(rows) != len(windows):
        raise InputError(
            f"--expect has {len(rows):,} rows (it is shaped {rows.shape}), and {windows.name} has {len(windows):,} "
            "windows.",
            "Give one row for each window, in the same order. A recording is cut into windows side by side.",
        )
    return windows.spread(limit), Windows("", rows).spread(limit).signals
