"""Labels for a .npy file of windows: a second array, with an entry for each window."""

import dataclasses
import math
from pathlib import Path

import numpy as np

from tinyml_smolk.datasets.arrays import open_array
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of


def with_label_array(windows: Windows, data: Path, path: Path, spec: SignalSpec) -> Windows:
    """`windows` are all of the file `data`, or an even spread of it."""
    kind, count, wanted = task_of(spec), len(open_array(data)), task_of(spec).label_shape(spec)
    if path.suffix.lower() != ".npy" or not path.is_file():
        raise InputError(
            f"{data} is a set of windows, and {path} is not a .npy file.",
            f"Give --labels an array shaped {(count, *wanted)}.",
        )
    stored = open_array(path)
    labels = None
    if stored.ndim and len(stored) == count:
        labels = _shaped(np.array(Windows(str(path), stored).spread(len(windows)).signals, np.float64), spec)
    if labels is None:
        raise InputError(f"{path} is shaped {stored.shape}.", f"Give labels shaped {(count, *wanted)}.")
    if not np.isfinite(labels).all():
        raise InputError(f"{path} holds NaN or infinite values.", "Leave those windows out.")
    if not kind.has_labels:
        return dataclasses.replace(windows, labels=labels.astype(np.float32))
    codes = kind.width(spec) if kind.exclusive else 2
    if not np.isin(labels, np.arange(codes)).all():
        raise InputError(
            f"{path} holds values from {labels.min():g} to {labels.max():g}, and the model is a {kind.model_noun}.",
            f"Use whole numbers from 0 to {codes - 1}; for quantities, export it with --task regression or signal.",
        )
    return dataclasses.replace(windows, labels=labels.astype(np.int64 if kind.exclusive else np.uint8))


def _shaped(labels: np.ndarray, spec: SignalSpec) -> np.ndarray | None:
    """In the task's own shape, from that or from the shape of the model's output, where a class is one-hot."""
    kind, wanted = task_of(spec), task_of(spec).label_shape(spec)
    sizes = [size for size in labels.shape[1:] if size > 1]
    if sizes == [size for size in wanted if size > 1] and not (
        spec.output_channels_last and len(set(sizes)) < len(sizes)
    ):
        return labels.reshape(len(labels), *wanted)
    own = (kind.length(spec), kind.width(spec))
    if sorted(sizes) == sorted(size for size in own if size > 1):
        is_last = len(sizes) == 2 and tuple(sizes) == own and (own[0] != own[1] or spec.output_channels_last)
        arranged = kind.arranged(labels, dataclasses.replace(spec, output_channels_last=is_last))
        if not kind.has_labels:
            return arranged.swapaxes(1, 2).reshape(len(labels), *wanted)
        if not kind.exclusive or np.isin(arranged, (0, 1)).all():
            codes = arranged.argmax(-1) if kind.exclusive else arranged[..., 0]
            return kind.at_samples(codes, spec).reshape(len(labels), *wanted)
    if kind.has_labels and sizes == [spec.output_length]:
        return kind.at_samples(labels.reshape(len(labels), math.prod(sizes)), spec)
    return None
