"""Windows stored as NumPy arrays, read as they are."""

import dataclasses
from pathlib import Path

import numpy as np

from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError, first_line
from tinyml_smolk.signal.input_layout import as_windows, shapes_taken
from tinyml_smolk.spec import SignalSpec

SIGNALS_FILE = "scaled_ppgs.npy"
LABELS_FILE = "seg_labels.npy"


def holds_windows(path: Path, spec: SignalSpec) -> bool:
    """Whether a .npy file is a stack of windows rather than one recording."""
    shape = open_array(path).shape
    # A recording is one row, or a table with few columns or few rows.
    rows = (spec.window, len(spec.channels) * spec.window)
    return len(shape) > 2 or bool(spec.tensor_shape) or (len(shape) == 2 and (shape[1] in rows or min(shape) > 16))


def window_length(folder: Path) -> int:
    return (0, *open_array(folder / SIGNALS_FILE).shape)[-1]


def load_window_folder(folder: Path, name: str, spec: SignalSpec, limit: int | None) -> Windows:
    signals, labels = _shaped(folder / SIGNALS_FILE, spec), open_array(folder / LABELS_FILE)
    if labels.shape not in ((len(signals), spec.window), (len(signals), 1, spec.window)):
        raise InputError(
            f"{folder / LABELS_FILE} is shaped {labels.shape}, and its signals {(len(signals), spec.window)}.",
            "Give one label for each sample.",
        )
    windows = _read(Windows(name, signals, labels.reshape(len(signals), -1)).spread(limit))
    labels = np.asarray(windows.labels)
    if not ((labels == 0) | (labels == 1)).all():
        raise InputError(f"{folder / LABELS_FILE} has values other than 0 and 1.", "Use 1 for artifact, 0 for clean.")
    return dataclasses.replace(windows, labels=labels.astype(np.uint8))


def load_window_file(path: Path, spec: SignalSpec, limit: int | None) -> Windows:
    return _read(Windows(str(path), _shaped(path, spec)).spread(limit))


def open_array(path: Path) -> np.ndarray:
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except FileNotFoundError as error:
        raise InputError(
            f"There is no file {path}.", f"A data folder needs {SIGNALS_FILE} and {LABELS_FILE}."
        ) from error
    except Exception as error:  # a damaged header fails in NumPy's parser in many ways
        raise InputError(
            f"{path} is not a whole array of numbers ({first_line(error)}).",
            "Copy it again, or save it with numpy.save.",
        ) from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{path} holds {array.dtype} values.", "Save real numbers.")
    return array


def _shaped(path: Path, spec: SignalSpec) -> np.ndarray:
    stored = open_array(path)
    signals = as_windows(stored, spec)
    if signals is None:
        pace = "" if spec.tensor_shape else f" of {spec.seconds:g} s at {spec.rate_hz:g} Hz"
        raise InputError(
            f"{path} is shaped {stored.shape}, and the model takes {shapes_taken(spec)}.",
            f"Give one or more windows{pace}.",
        )
    return signals


def _read(windows: Windows) -> Windows:
    with np.errstate(over="ignore"):
        signals = np.array(windows.signals, np.float32)
    if broken := np.count_nonzero(~np.isfinite(signals).all(axis=(1, 2))):
        raise InputError(f"{broken} windows of {windows.name} hold NaN or infinite values.", "Leave those windows out.")
    return dataclasses.replace(windows, signals=signals)
