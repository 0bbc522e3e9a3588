"""Reads NumPy and MATLAB files. Nothing in them is ever unpickled."""

import math
import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io

from tinyml_smolk.errors import InputError
from tinyml_smolk.recordings.source import PREVIEW_ROWS, Column, Source, require_few_samples

MAX_CHANNELS = 64

RATE_NAME = re.compile(r"fs|sr|sfreq|srate|hz|freq(uency)?|rate(hz)?|sampl[a-z]*(rate|freq(uency)?)(hz)?")


def open_npy(path: Path) -> Source:
    return _source(path, {"": np.load(path, mmap_mode="r", allow_pickle=False)})


def open_npz(path: Path) -> Source:
    with zipfile.ZipFile(path) as archive:
        require_few_samples(path, sum(entry.file_size for entry in archive.infolist()) / 8)
    with np.load(path, allow_pickle=False) as stored:
        return _source(path, dict(_plain_arrays(stored)))


def _plain_arrays(stored: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    for name in stored:
        try:
            yield name, stored[name]
        except ValueError as error:
            if "pickle" not in str(error):
                raise


def open_mat(path: Path) -> Source:
    if io.matlab.matfile_version(path)[0] < 2:
        require_few_samples(path, sum(math.prod(shape) for _, shape, _ in io.whosmat(path)))
        return _source(path, dict(_flattened(io.loadmat(path, simplify_cells=True))))
    from tinyml_smolk.recordings.formats.hdf5 import datasets_in, open_hdf5

    with open_hdf5(path) as file:
        stored = {name: data for name, data in datasets_in(file).items() if name[0] != "#"}
        stored = {name: data for name, data in stored.items() if data.attrs.get("MATLAB_class") != b"char"}
        require_few_samples(path, sum(data.size for data in stored.values()))
        return _source(path, {name.replace("/", "."): data[()] for name, data in stored.items()})


def _flattened(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            yield prefix + name, value


def _source(path: Path, variables: Mapping[str, Any]) -> Source:
    rates: set[float] = set()
    series: dict[str, np.ndarray] = {}
    for name, value in variables.items():
        array = np.asarray(value).squeeze()
        if array.dtype.names:
            series |= {field: array[field] for field in array.dtype.names if array[field].ndim == 1}
        elif array.dtype.kind not in "biufM":
            continue
        elif array.ndim == 0:
            if RATE_NAME.fullmatch(name.rpartition(".")[2].replace("_", "").lower()):
                rates.add(float(array))
        elif array.ndim == 1:
            series[name] = array
        elif array.ndim == 2 and min(array.shape) <= MAX_CHANNELS:
            channels = array if array.shape[0] < array.shape[1] else array.T
            series |= {f"{name}:{place}" if name else f":{place}": row for place, row in enumerate(channels, 1)}
    series = {name: values for name, values in series.items() if values.dtype.kind in "biufM" and len(values) > 1}
    if not series:
        raise InputError(
            f"{path} holds no signal.", f"Save a vector of numbers, or a matrix of up to {MAX_CHANNELS} channels."
        )
    arrays = list(series.values())
    require_few_samples(path, max(map(len, arrays)))
    rate_hz = rates.pop() if len(rates) == 1 else None
    columns = [
        Column(
            number,
            "" if name.startswith(":") else name,
            "stamp" if values.dtype.kind == "M" else "number",
            _floats(values[:PREVIEW_ROWS]),
            rate_hz=rate_hz,
            rows=len(values),
        )
        for number, (name, values) in enumerate(series.items(), 1)
    ]
    title = "MATLAB" if path.suffix.lower() == ".mat" else "NumPy"
    return Source(columns, lambda chosen: [_floats(arrays[column.number - 1]) for column in chosen], title)


def _floats(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "M":
        return (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return np.array(values, np.float64)
