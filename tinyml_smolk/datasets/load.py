"""Any DATA argument, as windows for a model."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tinyml_smolk.datasets import arrays
from tinyml_smolk.datasets.ecg_labels import LEADS
from tinyml_smolk.datasets.label_arrays import with_label_array
from tinyml_smolk.datasets.labelled_ppg import LabelledRecording, is_collection, load_recordings, windows_of
from tinyml_smolk.datasets.public import PUBLIC_SETS, fetch_public_set
from tinyml_smolk.datasets.rated_recordings import load_rated
from tinyml_smolk.datasets.recording_windows import recording_windows
from tinyml_smolk.datasets.synthetic.ecg import synthetic_ecg
from tinyml_smolk.datasets.synthetic.motion_scenes import synthetic_motion
from tinyml_smolk.datasets.synthetic.ppg import synthetic_ppg
from tinyml_smolk.datasets.synthetic.random_values import RANDOM, random_windows
from tinyml_smolk.datasets.window_folders import open_window_folder
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError
from tinyml_smolk.recordings.labels import UNLABELLED
from tinyml_smolk.signal.input_layout import shapes_taken
from tinyml_smolk.spec import SignalSpec

__all__ = ["load_windows", "synthetic_windows"]

SYNTHETIC_COUNT = 64


def load_windows(
    data: str | Path,
    spec: SignalSpec,
    *,
    limit: int | None = None,
    rate_hz: float | None = None,
    column: str | None = None,
    labels: str | Path | None = None,
    invert: bool = False,
    filtered: bool | None = None,
) -> Windows:
    """Read `synthetic`, `random`, a public set, a folder of windows or ECG records, a .npy of windows, or recordings.

    `limit` keeps that many windows, evenly spread. `rate_hz`, `column` and `labels` describe a recording. `filtered`
    says whether a folder of PPG windows has been through a band-pass; if it is None, their spectrum decides.
    """
    require_some(limit)
    recording: dict[str, Any] = {"rate_hz": rate_hz, "column": column, "labels": labels, "invert": invert}
    if (windows := load_set(data, spec, limit=limit, filtered=filtered, **recording)) is not None:
        return windows
    if is_collection(data) and spec.kind.tracks_rate:
        whole = (each.recording for each in load_rated(data, spec, **recording))
        unlabelled = [LabelledRecording(each, np.full(each.samples.shape[1], UNLABELLED, np.int8)) for each in whole]
        return windows_of(unlabelled, str(data), spec).spread(limit)
    if is_collection(data):
        return windows_of(load_recordings(data, spec, **recording), str(data), spec).spread(limit)
    return recording_windows(Path(data), spec, **recording).spread(limit)


def load_set(
    data: str | Path,
    spec: SignalSpec,
    *,
    limit: int | None = None,
    invert: bool = False,
    filtered: bool | None = None,
    **recording: object,
) -> Windows | None:
    """A ready-made set of windows, for which a recording's options are refused; None if `data` is a recording."""
    if path := find_window_folder(data):
        refuse_recording_options(data, spec, recording)
        folder = open_window_folder(path, str(data), spec, limit=limit, filtered=filtered, invert=invert)
        return folder.windows(spec).spread(limit)
    if filtered is not None:
        raise InputError(
            f"--filtered and --unfiltered describe a folder of PPG windows, and {data} is not one.", "Leave that out."
        )
    if (windows := _find_set(data, spec, limit)) is None:
        return None
    if recording.get("labels") and Path(data).suffix.lower() == ".npy":
        windows = with_label_array(windows, Path(data), Path(str(recording.pop("labels"))), spec)
    refuse_recording_options(data, spec, recording)
    return windows.inverted() if invert else windows


def find_window_folder(data: str | Path) -> Path | None:
    """The folder of PPG windows that `data` names, downloaded if it is a public set."""
    if isinstance(data, str) and data in PUBLIC_SETS:
        return fetch_public_set(data)
    holds_arrays = any(Path(data, file).exists() for file in (arrays.SIGNALS_FILE, arrays.LABELS_FILE))
    return Path(data) if holds_arrays and data not in ("synthetic", RANDOM) else None


def refuse_recording_options(data: str | Path, spec: SignalSpec, recording: Mapping[str, object]) -> None:
    if recording.get("rate_hz") not in (None, spec.rate_hz) or recording.get("column") or recording.get("labels"):
        raise InputError(
            f"{data} is a set of windows, and --rate, --column and --labels describe a recording.", "Leave them out."
        )


def require_some(limit: int | None) -> None:
    if limit is not None and limit < 1:
        raise InputError(f"{limit} windows were asked for.", "Ask for at least one.")


def require_labels(windows: Windows) -> np.ndarray:
    if windows.labels is None:
        raise InputError(
            f"{windows.name} has no labels.",
            "Give a recording or a .npy of windows with --labels, "
            f"or for artifact masks a folder with {arrays.SIGNALS_FILE} and {arrays.LABELS_FILE}.",
        )
    return windows.labels


def synthetic_windows(spec: SignalSpec, count: int, seed: int) -> Windows:
    """Seeded, synthetic windows: labelled PPG for a segmenter, labelled ECG for a classifier, else unlabelled."""
    if spec.kind.marks_artifacts:
        return synthetic_ppg(spec, count, seed)
    if spec.kind.tracks_rate:
        return synthetic_motion(count, seed)
    if spec.kind.has_classes:
        return synthetic_ecg(spec, count, seed)
    is_ecg = spec.channels[0].casefold() in ("ecg", *(lead.casefold() for lead in LEADS))
    return dataclasses.replace((synthetic_ecg if is_ecg else synthetic_ppg)(spec, count, seed), labels=None)


def _find_set(data: str | Path, spec: SignalSpec, limit: int | None) -> Windows | None:
    if data == RANDOM:
        return random_windows(spec, limit)
    if spec.tensor_shape and Path(data).suffix.lower() != ".npy":
        raise InputError(
            f"The model takes a plain tensor and no signal, so it cannot read {data}.",
            f"Give random or a .npy of {shapes_taken(spec)}, or export the model with --rate.",
        )
    if data == "synthetic":
        return synthetic_windows(spec, limit or SYNTHETIC_COUNT, seed=0)
    path = Path(data)
    if path.is_dir():
        from tinyml_smolk.datasets.ecg.layouts import is_ecg_folder
        from tinyml_smolk.datasets.ecg.loading import load_ecg_set

        return load_ecg_set(path, spec, limit=limit).windows.spread(limit) if is_ecg_folder(path) else None
    if not path.exists() and not Path(f"{path}.hea").exists():
        raise InputError(f"There is no data at {path}.", f"Give a path, synthetic, or one of {', '.join(PUBLIC_SETS)}.")
    if path.suffix.lower() == ".npy" and arrays.holds_windows(path, spec):
        return arrays.load_window_file(path, spec, limit)
    return None
