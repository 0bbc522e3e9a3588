"""Reads the outputs that a user's own pipeline gave, in whichever form and layout the user has them."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from exporters.bundle import Manifest
from tinyml_smolk.errors import InputError, first_line
from tinyml_smolk.spec import Returns, SignalSpec
from tinyml_smolk.tasks import task_of

_ROUNDING = 1e-3
_SUM_TOLERANCE = 0.05  # of a class's probabilities, which may have been rounded to 8 bits or to two digits


@dataclass(frozen=True)
class Expected:
    form: str  # what the rows were read as
    flags: np.ndarray | None = None  # the task's `label_flags`, where the rows hold labels alone
    results: np.ndarray | None = None  # else probabilities or values, `(windows, outputs)` in the model's order
    spec: SignalSpec | None = None  # how the user decides on a label, where the bundle does otherwise


def load_rows(expect: Any) -> np.ndarray:
    """Opens a .npy file, or takes an array as it is."""
    try:
        is_file = isinstance(expect, str | Path)
        rows = np.array(np.lib.format.open_memmap(expect, mode="r")) if is_file else np.asarray(expect)
    except Exception as error:  # a damaged header fails in NumPy's parser in many ways
        raise InputError(
            f"--expect cannot be read as an array ({first_line(error)}).",
            "Save numbers with numpy.save, or class names as numpy.array(names, dtype=str).",
        ) from error
    if rows.dtype.kind in "SO":
        rows = rows.astype(str)
    if rows.dtype.kind not in "biufU":
        raise InputError(f"--expect holds {rows.dtype} values.", "Save real numbers or class names.")
    if rows.dtype.kind == "f" and not np.isfinite(rows).all():
        raise InputError("--expect holds NaN or infinite values.", "Leave those windows out of both files.")
    return np.atleast_1d(rows)


def shown_results(outputs: np.ndarray, spec: SignalSpec) -> np.ndarray:
    """Turns outputs into probabilities or values, unsmoothed and still in the model's order."""
    results = task_of(spec).results(outputs.astype(np.float64), dataclasses.replace(spec, smoothing=0))
    return (results if spec.output_channels_last else results.swapaxes(1, 2)).reshape(len(outputs), -1)


def read_expected(rows: np.ndarray, manifest: Manifest, reference: np.ndarray) -> Expected:
    """Works out what `rows` hold. `reference` is the float model's outputs for the same windows."""
    spec, kind = manifest.spec, task_of(manifest.spec)
    if rows.dtype.kind == "U":
        return _labels("class names", _codes_of_names(rows, spec), spec)
    size, length, width = math.prod(rows.shape[1:]), kind.length(spec), kind.width(spec)
    if size == length * width:
        return _whole_outputs(_in_model_order(rows, spec), manifest, reference)
    if kind.has_labels and (kind.exclusive or width == 1):
        flat = rows.reshape(len(rows), -1)
        if kind.per_sample and size == spec.window and _are_whole(flat):
            flat, size = flat[:, (2 * np.arange(length) + 1) * spec.window // (2 * length)], length
        if size == length and _are_whole(flat):
            return _labels("class indices" if kind.exclusive else "a mask", flat, spec)
        if size == length and width == 2 and _are_chances(flat):
            both = np.stack([1 - flat, flat], -1 if spec.output_channels_last else 1)
            return Expected("the second class's probabilities", results=both.reshape(len(rows), -1))
        if size == 2 * length and width == 1 and rows.shape[-1] == 2 and _sum_to_one(rows):
            return Expected("two classes' probabilities", results=rows[..., 1].reshape(len(rows), -1))
    if size == 1 and not kind.per_sample and _are_whole(rows):
        returns = spec.returns if kind.has_labels else "logits"
        likeliest = dataclasses.replace(spec, task="classification", thresholds=(), returns=returns)
        return dataclasses.replace(_labels("the index of the largest output", rows, likeliest), spec=likeliest)
    raise _misshapen(rows, manifest.output.shape, spec)


def _misshapen(rows: np.ndarray, shape: tuple[int, ...], spec: SignalSpec) -> InputError:
    labels = ", or its classes as whole numbers or names" if spec.kind.exclusive else ""
    return InputError(
        f"Each row of --expect is shaped {rows.shape[1:]}, and the model's output {shape}.",
        f"Give the model's output for each window{labels}. If it has several outputs, give the one that was exported.",
    )


def _in_model_order(rows: np.ndarray, spec: SignalSpec) -> np.ndarray:
    """Flattens each row. One whose two axes are the other way round than the model's is turned first."""
    length, width = task_of(spec).length(spec), task_of(spec).width(spec)
    own = [length, width] if spec.output_channels_last else [width, length]
    sizes = [size for size in rows.shape[1:] if size > 1]
    if sizes != own and sizes == own[::-1]:
        rows = rows.reshape(len(rows), *sizes).swapaxes(1, 2)
    return rows.reshape(len(rows), -1)


def _whole_outputs(rows: np.ndarray, manifest: Manifest, reference: np.ndarray) -> Expected:
    spec, task = manifest.spec, task_of(manifest.spec)
    if task.has_labels and np.isin(rows, (0, 1)).all():
        if not task.exclusive:
            return _labels("a mask" if task.per_sample else "labels", rows, spec)
        if _sum_to_one(task.arranged(rows, spec)):
            return _labels("one-hot classes", task.arranged(rows, spec).argmax(-1), spec)
    if rows.dtype in (np.int8, np.uint8):
        levels = rows.astype(np.int16) - (128 if rows.dtype == np.uint8 else 0)
        if manifest.details.get("own_scales") and manifest.output.dtype == "int8":
            return Expected("8-bit outputs", results=shown_results(manifest.output.decode(levels), spec))
        if task.has_labels and spec.returns in (None, "probabilities"):
            return Expected("8-bit probabilities", results=(levels + 128) / 256)  # TFLite fixes this scale
    rows = rows.astype(np.float64)
    if not task.has_labels:
        return Expected("values", results=rows)
    wanted = shown_results(reference, spec)
    readings = [
        Expected(form.replace("_", "-"), results=shown_results(rows, dataclasses.replace(spec, returns=form)))
        for form in _possible_forms(rows, reference, spec)
    ]
    return min(readings, key=lambda reading: float(np.abs(reading.results - wanted).mean()))


def _possible_forms(rows: np.ndarray, reference: np.ndarray, spec: SignalSpec) -> list[Returns]:
    """Probabilities are never also tried as logits, which would flatten them until any model matched."""

    def are_probabilities(values: np.ndarray) -> bool:
        return _are_chances(values) and (not spec.kind.exclusive or _sum_to_one(task_of(spec).arranged(values, spec)))

    own = spec.returns or "probabilities"
    if are_probabilities(rows):
        return ["probabilities", own] if are_probabilities(reference) else ["probabilities"]
    if own == "probabilities" and not are_probabilities(reference):
        return [own]  # the record does not say what the model returns, so the two are compared as they are
    return ["logits", "log_probabilities"] if rows.max() <= _ROUNDING else ["logits"]


def _labels(form: str, codes: np.ndarray, spec: SignalSpec) -> Expected:
    task, codes = task_of(spec), codes.reshape(len(codes), -1)
    count = task.width(spec) if task.exclusive else 2
    if codes.min() < 0 or codes.max() >= count:
        raise InputError(
            f"--expect holds classes from {int(codes.min())} to {int(codes.max())}.",
            f"Number them from 0 to {count - 1}, in the order of the model's outputs.",
        )
    return Expected(form, flags=task.label_flags(codes.astype(np.int64), spec))


def _codes_of_names(rows: np.ndarray, spec: SignalSpec) -> np.ndarray:
    task = task_of(spec)
    if not task.has_labels:
        raise InputError(f"--expect holds text, and the model is a {task.model_noun}.", "Give its values as numbers.")
    if math.prod(rows.shape[1:]) != task.length(spec):
        raise InputError(f"--expect is shaped {rows.shape}.", f"Give names shaped {(len(rows), task.length(spec))}.")
    words, places = np.unique(rows, return_inverse=True)
    codes = [task.label_code(word.strip().casefold() or "none", spec) for word in words.tolist()]
    if unknown := [word for word, code in zip(words.tolist(), codes, strict=True) if code is None or code < 0]:
        raise InputError(
            f"--expect names the class {unknown[0]!r}, and the model's are {task.label_advice(spec)}.",
            "Export it with --classes in the order of its outputs, or give class indices.",
        )
    return task.window_labels(np.array(codes, object)[places].reshape(len(rows), -1), spec)


def _are_whole(values: np.ndarray) -> bool:
    return values.dtype.kind != "f" or bool((values == np.rint(values)).all())


def _are_chances(values: np.ndarray) -> bool:
    return bool(values.min() >= -_ROUNDING and values.max() <= 1 + _ROUNDING)


def _sum_to_one(values: np.ndarray) -> bool:
    return bool(np.allclose(values.sum(-1), 1, atol=_SUM_TOLERANCE + min(0.5, values.shape[-1] / 512)))
