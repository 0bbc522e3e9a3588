"""Labels that are quantities: a recording's true values for each window, or the signal that a model should give."""

from pathlib import Path
from typing import Any

import numpy as np

from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError
from tinyml_smolk.progress import note
from tinyml_smolk.recordings.labels import is_label_file, values_from_file
from tinyml_smolk.recordings.reading import read_labelled, read_recording
from tinyml_smolk.recordings.recording import Recording
from tinyml_smolk.recordings.stretches import cut
from tinyml_smolk.signal.conditioning import resample
from tinyml_smolk.signal.motion_spectra import SPAN
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of

_LENGTH_TOLERANCE = 0.01


def target_windows(path: str | Path, spec: SignalSpec, labels: str | Path, **reading: Any) -> Windows:
    """`labels` lists a column for each output, or is a file: of start,end,value rows, or for a signal a recording."""
    recording, targets = read_targets(path, spec, labels, **reading)
    signals, places = cut(recording, spec)
    if spec.kind.tracks_rate:
        places = places[:, -SPAN:]
    found = _signals(targets, recording.rate_hz, places, spec) if spec.kind.per_sample else _means(targets, places)
    usable = np.isfinite(found).reshape(len(found), -1).all(1)
    if not usable.any():
        raise InputError(
            f"No {spec.seconds:g} s window of {path} has a label for every output.",
            "Give a signal's labels throughout a window, and a value's at least once in it.",
        )
    if not usable.all():
        note(f"Left out {np.sum(~usable):,} of {len(usable):,} windows that lack a label.")
    return Windows(str(path), signals[usable], found[usable].astype(np.float32))


def read_targets(
    path: str | Path, spec: SignalSpec, labels: str | Path, rate_hz: float | None, column: str | None, invert: bool
) -> tuple[Recording, np.ndarray]:
    """The recording, and `(outputs, samples)` targets that are NaN where there is none."""
    names = [] if is_label_file(labels) else [name.strip() for name in str(labels).split(",")]
    if names and len(names) != len(spec.classes):
        raise InputError(
            f"The model has {len(spec.classes)} outputs, and --labels names {len(names)}.",
            f"List a column for each of {', '.join(spec.classes[:10])}, with commas between.",
        )
    recording, columns = read_labelled(path, rate_hz, column, spec.channels, invert, None, value_columns=names)
    recording.announce()
    if columns is not None:
        return recording, columns.values
    if not spec.kind.per_sample:
        return recording, values_from_file(Path(labels), recording, spec)
    truth = read_recording(labels, rate_hz=recording.rate_hz, channels=spec.classes)
    length = recording.samples.shape[1]
    if abs(truth.samples.shape[1] - length) > _LENGTH_TOLERANCE * length:
        raise InputError(
            f"{labels} has {truth.samples.shape[1]:,} samples, and {path} has {length:,}.",
            "Give the signal that the model should return, with a row for each of the recording's.",
        )
    return recording, np.pad(truth.samples, ((0, 0), (0, length)), constant_values=np.nan)[:, :length]


def _means(targets: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Over the samples that have a value, since a monitor or a cuff gives one only now and then."""
    values = targets[:, places]
    known = np.isfinite(values)
    return (np.where(known, values, 0).sum(-1) / np.where(known.any(-1), known.sum(-1), np.nan)).T


def _signals(targets: np.ndarray, rate_hz: float, places: np.ndarray, spec: SignalSpec) -> np.ndarray:
    """Resampled to the output's positions, and neither filtered nor normalised."""
    known, length = np.isfinite(targets).all(0), task_of(spec).length(spec)
    if not known.any():
        return np.full((len(places), len(targets), length), np.nan)
    output_hz = length / spec.seconds
    bridged = np.stack([np.interp(np.arange(len(row)), np.flatnonzero(known), row[known]) for row in targets])
    resampled = resample(bridged, rate_hz, output_hz)
    # `places` are rounded to the recording's samples, which their mean undoes.
    starts = (places / rate_hz - np.arange(spec.window) / spec.rate_hz).mean(1, keepdims=True)
    at = starts * output_hz + np.arange(length)
    found = np.stack([np.interp(at, np.arange(len(row)), row) for row in resampled], 1)
    found[~known[places].all(1) | (np.diff(places) < 0).any(1)] = np.nan  # a short recording's window repeats it
    return found
