"""Whole raw PPG recordings with a label for each sample: one file of the user's, or a collection of many."""

import zipfile
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tinyml_smolk.datasets.recording_windows import read_with_codes
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError, first_line
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.clocks.placing import require_sane_rate
from tinyml_smolk.recordings.labels import UNLABELLED
from tinyml_smolk.recordings.source import require_few_samples
from tinyml_smolk.recordings.stretches import cut
from tinyml_smolk.spec import SignalSpec

__all__ = ["LabelledRecording", "load_recordings"]

_MISSING_COUNT = -32768  # how WFDB marks a lost 16-bit sample
_MOTION_KEYS = ("ppg2", "acc")

Member = TypeVar("Member")


@dataclass(frozen=True)
class LabelledRecording:
    recording: Recording
    mask: np.ndarray  # int8, for each raw sample: 1 artifact, 0 clean, -1 no label
    # Signals recorded alongside, each (time,), whose artifact stretches training borrows as real motion.
    motion: tuple[np.ndarray, ...] = field(default=(), repr=False)

    @property
    def name(self) -> str:
        return self.recording.name


def is_collection(path: str | Path) -> bool:
    """Whether `path` is an .npz that holds `names`, `rate_hz`, and arrays called NAME/key."""
    if Path(path).suffix.lower() != ".npz" or not zipfile.is_zipfile(path):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.namelist()
    except zipfile.BadZipFile:
        return False
    return {"names.npy", "rate_hz.npy"} <= set(entries) and any("/" in entry for entry in entries)


def load_recordings(
    path: str | Path,
    spec: SignalSpec,
    *,
    rate_hz: float | None = None,
    column: str | None = None,
    labels: str | Path | None = None,
    invert: bool = False,
) -> list[LabelledRecording]:
    """A recording, or every recording of a collection. In a collection, `column` and `labels` name keys."""
    if not is_collection(path):
        recording, codes = read_with_codes(path, spec, rate_hz=rate_hz, column=column, labels=labels, invert=invert)
        mask = np.full(recording.samples.shape[1], UNLABELLED) if codes is None else codes
        return [LabelledRecording(recording, mask.astype(np.int8))]
    if not spec.kind.marks_artifacts or len(spec.channels) != 1:
        raise InputError(
            f"{path} is a collection of PPG recordings.", "Use it with a segmenter of one channel, or ppg-motion."
        )
    return read_collection(
        path,
        rate_hz,
        lambda stored, name, rate: _member(stored, name, rate, column, labels, invert),
        "Give each name a NAME/ppg, and a NAME/mask of the same length if it has labels.",
    )


def read_collection(
    path: str | Path, rate_hz: float | None, read: Callable[[Mapping[str, np.ndarray], str, float], Member], cure: str
) -> list[Member]:
    """Calls `read` with the arrays, each name and the rate. `cure` says which arrays it needs."""
    try:
        with zipfile.ZipFile(path) as archive:
            require_few_samples(Path(path), max(entry.file_size for entry in archive.infolist()) / 8)
        with np.load(path, allow_pickle=False) as stored:
            rate_hz = rate_hz or float(stored["rate_hz"])
            require_sane_rate(rate_hz, f"The rate of {path} is")
            found = [read(stored, str(name), rate_hz) for name in stored["names"]]
    except (KeyError, OSError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a whole collection ({first_line(error)}).", cure) from error
    if not found:
        raise InputError(f"{path} names no recording.", "List them in `names`.")
    return found


def as_samples(counts: np.ndarray, name: str) -> np.ndarray:
    """Turns one of a collection's signals into floats, with NaN for what is missing."""
    if counts.ndim != 1 or len(counts) < 2:
        raise ValueError(f"the signal of {name} is shaped {counts.shape}")
    samples = counts.astype(np.float64)
    samples[np.isinf(samples) | ((counts.dtype == np.int16) & (samples == _MISSING_COUNT))] = np.nan
    return samples


def _member(
    stored: Mapping[str, np.ndarray],
    name: str,
    rate_hz: float,
    column: str | None,
    labels: str | Path | None,
    invert: bool,
) -> LabelledRecording:
    samples = as_samples(stored[f"{name}/{column or 'ppg'}"], name)
    mask_key = f"{name}/{labels or 'mask'}"
    mask = stored[mask_key] if labels or mask_key in stored else np.full(len(samples), UNLABELLED)
    if mask.shape != samples.shape or not np.isin(mask, (UNLABELLED, 0, 1)).all():
        raise ValueError(f"{mask_key} does not hold -1, 0 or 1 for each sample")
    beside = (np.atleast_2d(stored[f"{name}/{key}"]) for key in _MOTION_KEYS if f"{name}/{key}" in stored)
    motion = tuple(row.astype(np.float64) for rows in beside for row in rows if row.shape == samples.shape)
    if f"{name}/time_ms" in stored:
        stamps = stored[f"{name}/time_ms"] / 1000
        even = np.arange(stamps[0], stamps[-1], 1 / rate_hz)
        samples, mask, motion = np.interp(even, stamps, samples), mask[np.searchsorted(stamps, even)], ()
    recording = Recording(name, (-samples if invert else samples)[None], rate_hz, (column or "ppg",))
    return LabelledRecording(recording, mask.astype(np.int8), motion)


def require_masks(recordings: list[LabelledRecording], name: str) -> list[LabelledRecording]:
    """Those that have any label."""
    if labelled := [each for each in recordings if (each.mask != UNLABELLED).any()]:
        return labelled
    raise InputError(f"{name} has no labels.", "Give a recording with --labels, or a collection with masks.")


def require_names(recordings: Sequence[Any], names: Collection[str]) -> None:
    known = [each.name for each in recordings]
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"No recording is called {', '.join(unknown)}.", f"The names are: {', '.join(known) or 'none'}."
        )


def windows_of(recordings: list[LabelledRecording], name: str, spec: SignalSpec) -> Windows:
    """The recordings cut side by side. If any window is labelled throughout, only such windows are kept."""
    signals, masks, groups, refusals = [], [], [], []
    for each in recordings:
        try:
            cuts, places = cut(each.recording, spec)
        except InputError as error:  # one flat or short recording does not spoil a collection
            refusals.append(error)
            continue
        signals.append(cuts)
        masks.append(each.mask[places])
        groups += [each.name] * len(cuts)
    if not signals:
        raise refusals[0]
    codes = np.concatenate(masks)
    whole = np.flatnonzero((codes != UNLABELLED).all(1))
    windows = Windows(name, np.concatenate(signals), codes.astype(np.uint8) if len(whole) else None, np.array(groups))
    return windows.take(whole) if len(whole) else windows
