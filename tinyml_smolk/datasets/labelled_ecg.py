"""Any DATA argument as labelled windows with a split, and the memory of which records a model has seen."""

import base64
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from tinyml_smolk.datasets.ecg import splits
from tinyml_smolk.datasets.ecg.layouts import is_ecg_folder
from tinyml_smolk.datasets.ecg.loading import EcgSet, load_ecg_set
from tinyml_smolk.datasets.fingerprints import fingerprints
from tinyml_smolk.datasets.load import load_windows
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError
from tinyml_smolk.spec import SignalSpec

_MAX_REMEMBERED_BYTES = 2**26


def load_labelled(
    data: str | Path | Windows, spec: SignalSpec, *, split: str = "all", limit: int | None = None, **reading: Any
) -> EcgSet:
    """One split of `data`, or all of it. `reading` goes to `load_windows`."""
    if split not in ("all", *splits.SPLITS):
        raise InputError(f"The split {split!r} is unknown.", f"Use all, {', '.join(splits.SPLITS)}.")
    if limit is not None and limit < 1:
        raise InputError(f"{limit} records were asked for.", "Ask for at least one.")
    if isinstance(data, Windows):
        found = _as_set(data.spread(limit), split)
    elif data != "synthetic" and Path(data).is_dir() and is_ecg_folder(Path(data)):
        if any(reading.values()):
            raise InputError(
                f"{data} is a set of records, and --rate, --column, --labels and --invert describe one recording.",
                "Leave them out.",
            )
        found = load_ecg_set(Path(data), spec, split=split, limit=limit)
    else:
        found = _as_set(load_windows(data, spec, limit=limit, **reading), split)
    if found.windows.labels is None:
        raise InputError(
            f"{found.windows.name} has no labels for the classes {', '.join(spec.classes[:10])}.",
            "Give a CinC 2017, Chapman, PTB-XL or CODE-15% folder, synthetic, or a recording with --labels.",
        )
    return found


def _as_set(windows: Windows, split: str) -> EcgSet:
    """Each window counts as a record, named by its content."""
    records = np.array(fingerprints(windows.signals))
    groups = records if windows.groups is None or windows.synthetic else windows.groups.astype(str)
    positions = np.array([splits.position(group) for group in groups])
    kept = np.flatnonzero([split in ("all", splits.split_at(position)) for position in positions])
    if not len(kept):
        raise InputError(f"The {split} split of {windows.name} is empty.", "Give more windows, or use --split all.")
    windows = Windows(windows.name, windows.signals, windows.labels, groups, windows.synthetic)
    windows = windows if len(kept) == len(windows) else windows.take(kept)
    return EcgSet(windows, "windows", records[kept], positions[kept], np.zeros(len(kept), bool))


def remember(data: EcgSet, indices: np.ndarray) -> dict[str, str]:
    """These windows' records, small enough for a checkpoint's provenance."""
    names = "\n".join(np.unique(data.records[indices])).encode(errors="replace")
    return {"layout": data.layout, "records": base64.b64encode(zlib.compress(names, 9)).decode()}


def count_remembered(data: EcgSet, memory: Any) -> int:
    """How many of the records are in what `remember` gave."""
    try:
        packed = base64.b64decode(memory["records"]) if memory["layout"] == data.layout else b""
        names = zlib.decompressobj().decompress(packed, _MAX_REMEMBERED_BYTES).decode()
    except (KeyError, TypeError, ValueError, zlib.error):
        return 0  # provenance is free-form, and other tools' checkpoints have none
    return len(set(names.split("\n")) & set(data.records.tolist()))
