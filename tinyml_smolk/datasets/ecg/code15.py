"""The signals of CODE-15%: HDF5 files with an `exam_id` list and `tracings` shaped (exams, 4096, 12)."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tinyml_smolk.datasets.ecg_labels import LEADS
from tinyml_smolk.errors import InputError
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.columns.channels import channel_key
from tinyml_smolk.recordings.formats.hdf5 import open_hdf5
from tinyml_smolk.recordings.formats.opening import reading

RATE_HZ = 400.0


def index_exams(folder: Path) -> tuple[dict[int, tuple[Path, int]], dict[str, str]]:
    """The file and row of every exam, and the reason for each file that cannot be read."""
    places: dict[int, tuple[Path, int]] = {}
    unreadable = {}
    for path in sorted(folder.rglob("[!.]*.hdf5")):
        try:
            with reading(path), open_hdf5(path) as file:
                exams, shape = file["exam_id"][:].tolist(), file["tracings"].shape
                if len(shape) != 3 or (shape[0], shape[2]) != (len(exams), len(LEADS)):
                    raise InputError(f"its tracings are shaped {shape}, not ({len(exams)}, time, {len(LEADS)}).")
                places |= {int(exam): (path, row) for row, exam in enumerate(exams)}
        except InputError as error:
            unreadable[path.name] = error.cause
    return places, unreadable


def read_exam(path: Path, row: int, *, channels: Sequence[str]) -> Recording:
    """One exam in millivolts, without the zeros that pad it on both sides."""
    rows = {channel_key(lead): place for place, lead in enumerate(LEADS)} | {"ecg": 0}
    if absent := [channel for channel in channels if channel_key(channel) not in rows]:
        raise InputError(f"CODE-15% has no channel {', '.join(absent)}.")
    with reading(path), open_hdf5(path) as file:
        leads = np.asarray(file["tracings"][row], np.float64).T
    recorded = np.flatnonzero(leads.any(0))
    if not len(recorded):
        raise InputError("its tracing is all zeros.")
    samples = leads[[rows[channel_key(channel)] for channel in channels], recorded[0] : recorded[-1] + 1]
    samples[np.isinf(samples)] = np.nan
    return Recording(f"row {row} of {path.name}", samples, RATE_HZ, tuple(channels), ("mV",) * len(channels))
