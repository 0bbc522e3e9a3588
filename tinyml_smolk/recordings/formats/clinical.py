"""Reads WFDB records and EDF files, which state their own rates, names and units."""

import re
import shutil
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tinyml_smolk.errors import SmolkWarning, first_line
from tinyml_smolk.recordings.source import Column, Source, require_few_samples


def open_wfdb(header_path: Path) -> Source:
    import wfdb

    name = str(header_path.resolve().with_suffix(""))  # absolute, so that it is never taken for an address
    header = wfdb.rdheader(name)
    described = wfdb.rdrecord(name, sampto=1) if isinstance(header, wfdb.MultiRecord) else header
    frames = described.samps_per_frame or [1] * described.n_sig
    columns = [
        Column(
            place + 1,
            described.sig_name[place] or "",
            unit=described.units[place] or "",
            rate_hz=header.fs * frames[place],
        )
        for place in range(described.n_sig)
    ]

    def load(chosen: Sequence[Column]) -> list[np.ndarray]:
        places = sorted({column.number - 1 for column in chosen})
        require_few_samples(header_path, (header.sig_len or 0) * sum(frames[place] for place in places))
        signals = wfdb.rdrecord(name, channels=places, smooth_frames=False).e_p_signal
        return [signals[places.index(column.number - 1)] for column in chosen]

    return Source(columns, load, "WFDB")


def wfdb_files(header: str, names: Sequence[str]) -> list[str]:
    """Select those of `names` that a header lists: its signal files, or the parts of its segments."""
    listed = {line.split()[0] for line in header.splitlines() if line.strip()}
    return [name for name in names if name in listed or name.rpartition(".")[0] in listed]


def without_odd_date(header_path: Path, scratch: Path) -> Path:
    """Return the header itself, or a copy in `scratch` without a start time that the wfdb package would refuse."""
    import wfdb

    text = header_path.read_text("latin-1")
    undated = re.sub(r"\A((?:\s*#.*\n)*\s*(?:\S+[ \t]+){3}\d+)[ \t]+\S.*", r"\1", text)
    try:
        wfdb.rdheader(str(header_path.resolve().with_suffix("")))
    except ValueError:
        if undated == text:
            raise
    else:
        return header_path
    folder = header_path.resolve().parent
    for name in set(wfdb_files(text, [file.name for file in folder.iterdir()])) - {header_path.name}:
        try:
            (scratch / name).symlink_to(folder / name)
        except OSError:  # Windows allows links only to some users
            shutil.copyfile(folder / name, scratch / name)
    (scratch / header_path.name).write_text(undated, "latin-1")
    return scratch / header_path.name


def open_edf(path: Path) -> Source:
    import edfio

    with warnings.catch_warnings(record=True, action="always") as complaints:
        edf: Any = (
            edfio.read_bdf(path) if path.suffix.lower() == ".bdf" else edfio.read_edf(path, header_encoding="latin-1")
        )
    for complaint in complaints or []:
        warnings.warn(f"{path}: {first_line(Exception(complaint.message))}.", SmolkWarning, stacklevel=2)
    columns = [
        Column(number, signal.label, unit=signal.physical_dimension, rate_hz=signal.sampling_frequency)
        for number, signal in enumerate(edf.signals, 1)
    ]

    def load(chosen: Sequence[Column]) -> list[np.ndarray]:
        signals = [edf.signals[column.number - 1] for column in chosen]
        require_few_samples(path, edf.duration * sum(signal.sampling_frequency for signal in signals))
        if not edf.reserved.endswith("+D"):
            return [np.array(signal.data, np.float64) for signal in signals]
        onsets = _record_onsets(edf._timekeeping_signal.digital, edf.num_data_records)
        return [_with_pauses(path, signal.data, onsets, signal.sampling_frequency) for signal in signals]

    return Source(columns, load, "EDF")


def _record_onsets(annotations: np.ndarray, records: int) -> np.ndarray:
    """Read each data record's start time, with which its annotations open in a discontinuous file."""
    onsets = np.array([float(record.tobytes().split(b"\x14")[0]) for record in annotations.reshape(records, -1)])
    return onsets - onsets[0]


def _with_pauses(path: Path, values: np.ndarray, onsets: np.ndarray, rate_hz: float) -> np.ndarray:
    records = values.reshape(len(onsets), -1)
    require_few_samples(path, onsets.max() * rate_hz)
    places = np.rint(onsets * rate_hz).astype(int)[:, None] + np.arange(records.shape[1])
    placed = np.full(places.max() + 1, np.nan)
    placed[places] = records
    return placed
