"""A recording and its labels as windows for training, evaluation and the board."""

from pathlib import Path
from typing import Any

import numpy as np

from tinyml_smolk.datasets.recording_targets import target_windows
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError
from tinyml_smolk.progress import note
from tinyml_smolk.recordings import labels as label_reading
from tinyml_smolk.recordings.reading import read_labelled
from tinyml_smolk.recordings.recording import Recording
from tinyml_smolk.recordings.stretches import cut
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of


def read_with_codes(
    path: str | Path,
    spec: SignalSpec,
    *,
    rate_hz: float | None = None,
    column: str | None = None,
    labels: str | Path | None = None,
    invert: bool = False,
) -> tuple[Recording, np.ndarray | None]:
    """A recording, and each sample's label code if `labels` is given."""
    in_file = labels is not None and label_reading.is_label_file(labels)
    label_name = None if labels is None or in_file else str(labels)
    recording, label_column = read_labelled(path, rate_hz, column, spec.channels, invert, label_name)
    recording.announce()
    if labels is None:
        return recording, None
    if label_column is None:
        return recording, label_reading.from_file(Path(labels), recording, spec)
    return recording, label_reading.from_column(label_column, spec)


def recording_windows(path: str | Path, spec: SignalSpec, *, labels: str | Path | None, **reading: Any) -> Windows:
    """Windows from the stretches that hold signal. `labels` is a column's name or number, or a start,end file."""
    if labels is not None and not spec.kind.has_labels:
        return target_windows(path, spec, labels, **reading)
    recording, codes = read_with_codes(path, spec, labels=labels, **reading)
    signals, places = cut(recording, spec)
    if codes is None:
        return Windows(str(path), signals)
    # A lost row has no label of its own, and takes that of the sample whose value is held over it.
    present = np.maximum.accumulate(np.where(recording.missing()[places], 0, places), axis=1)
    codes = codes[np.maximum(present, places[:, :1])]
    usable = (codes != label_reading.UNLABELLED).all(1)
    if not spec.kind.per_sample:
        usable &= (codes == codes[:, :1]).all(1)
    if not usable.any():
        raise InputError(
            f"No {spec.seconds:g} s window of {path} is labelled throughout.",
            "Label every sample, or give --classes one called none for those left out."
            if spec.kind.per_sample and spec.kind.exclusive
            else "Label whole windows, with one class each.",
        )
    if not usable.all():
        note(f"Left out {np.sum(~usable):,} of {len(usable):,} windows that are partly unlabelled or span two classes.")
    return Windows(str(path), signals[usable], task_of(spec).window_labels(codes[usable], spec))
