"""A folder of ECG records as labelled windows, kept on disk so that a full-size set need not fit in memory."""

import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tinyml_smolk.datasets.ecg import splits
from tinyml_smolk.datasets.ecg.layouts import Listing, Record, list_records
from tinyml_smolk.datasets.ecg_labels import has_class, is_remainder, label_array, label_of
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError, SmolkWarning, first_line
from tinyml_smolk.progress import note, track
from tinyml_smolk.recordings.stretches import cut
from tinyml_smolk.spec import SignalSpec

_NAMED_SKIPS = 10


@dataclass(frozen=True)
class EcgSet:
    """Windows, and for each of them where it came from."""

    windows: Windows
    layout: str
    records: np.ndarray  # the name of each window's record
    positions: np.ndarray  # its place from 0 to 1, which decides its split and fold
    continues: np.ndarray  # whether the next window follows it in the same signal, with no gap or overlap
    skipped: dict[str, str] = field(default_factory=dict)  # the reason for each record that could not be used

    @property
    def labels(self) -> np.ndarray:
        return np.asarray(self.windows.labels)

    @property
    def groups(self) -> np.ndarray:
        return np.asarray(self.windows.groups)

    def indices(self, split: str) -> np.ndarray:
        return np.flatnonzero([splits.split_at(position) == split for position in self.positions])


def load_ecg_set(folder: Path, spec: SignalSpec, *, split: str = "all", limit: int | None = None) -> EcgSet:
    """Read the records of one split, or of all. With `limit`, read only that many, spread through the set."""
    listing = list_records(folder)
    labels = _labels(listing, spec, folder)
    records = [record for record in listing.records if labels is None or record.name in labels]
    records = [record for record in records if split in ("all", splits.split_at(record.position))]
    owners: list[Record] = []
    continues: list[bool] = []
    try:
        with tempfile.TemporaryFile() as spool:
            for record, signals, follows in _cut_records(records, spec, limit, listing.skipped):
                spool.write(signals.astype(np.float32).tobytes())
                owners += [record] * len(signals)
                continues += [*follows, False]
            _report(listing.skipped, bool(owners), folder, split)
            spool.flush()
            mapped = np.memmap(spool, np.float32, "r+", shape=(len(owners), len(spec.channels), spec.window))
    except OSError as error:
        raise InputError(
            f"Cannot keep the windows of {folder} in {tempfile.gettempdir()} ({first_line(error)}).",
            "Set TMPDIR to a folder with more free space.",
        ) from error
    answers = None if labels is None else label_array([labels[record.name] for record in owners], spec)
    names, groups, positions = (
        np.array(column) for column in zip(*((r.name, r.group, r.position) for r in owners), strict=True)
    )
    windows = Windows(str(folder), np.asarray(mapped), answers, groups)
    return EcgSet(windows, listing.layout, names, positions, np.array(continues), listing.skipped)


def _labels(listing: Listing, spec: SignalSpec, folder: Path) -> dict[str, int | list[bool]] | None:
    """The label of each record that a class takes; None if the set has no labels for this model."""
    statements = {record.name: record.statements for record in listing.records if record.statements is not None}
    if not statements or not spec.kind.has_classes:
        return None
    by_statements = {found: label_of(found, spec) for found in set(statements.values())}
    labels = {name: label for name, found in statements.items() if (label := by_statements[found]) is not None}
    absent = [
        name
        for name in spec.classes
        if not is_remainder(name) and not any(has_class(found, name) for found in by_statements)
    ]
    if absent:
        names = ", ".join(absent[:_NAMED_SKIPS]) + (", ..." if len(absent) > _NAMED_SKIPS else "")
        message = f"No record in {folder} is labelled {names} ({len(absent)} of {len(spec.classes)} classes)."
        warnings.warn(message, SmolkWarning, stacklevel=2)
    if 0 < len(labels) < len(statements):
        note(f"Left out {len(statements) - len(labels):,} records that belong to none of the classes.")
    return labels or None


def _cut_records(
    records: Sequence[Record], spec: SignalSpec, limit: int | None, skipped: dict[str, str]
) -> Iterator[tuple[Record, np.ndarray, np.ndarray]]:
    """Each usable record with its windows, and whether each window but the last runs on into the next."""
    warned: list[str] = []
    for candidates in track(_shares(records, limit), "Reading records"):
        for record in candidates:
            try:
                with warnings.catch_warnings(record=True, action="always", category=SmolkWarning) as caught:
                    recording = record.read(channels=spec.channels)
                    signals, places = cut(recording, spec)
            except InputError as error:
                skipped[record.name] = error.cause
                continue
            warned += [str(warning.message) for warning in caught or [] if warning.category is SmolkWarning][:1]
            steps = places[1:, 0] - places[:-1, -1]
            yield record, signals, np.abs(steps - recording.rate_hz / spec.rate_hz) <= 1
            break
    if warned:
        others = f" {len(warned) - 1:,} more records also gave warnings." if len(warned) > 1 else ""
        warnings.warn(warned[0] + others, SmolkWarning, stacklevel=2)


def _shares(records: Sequence[Record], limit: int | None) -> list[Iterable[Record]]:
    """Even shares of the set, from each of which the first usable record is taken."""
    count = min(limit or len(records), len(records))
    return [records[share * len(records) // count : (share + 1) * len(records) // count] for share in range(count)]


def _report(skipped: dict[str, str], any_usable: bool, folder: Path, split: str) -> None:
    reasons = [f"{name}: {reason}" for name, reason in skipped.items()]
    if not any_usable:
        where = f"{folder}" if split == "all" else f"The {split} split of {folder}"
        why = f" Skipped {len(reasons):,}; the first is {reasons[0]}" if reasons else ""
        raise InputError(f"{where} has no usable record.{why}", "Check the folder, and that it suits the model.")
    if reasons:
        rest = f" And {len(reasons) - _NAMED_SKIPS:,} more." if len(reasons) > _NAMED_SKIPS else ""
        named = " ".join(reasons[:_NAMED_SKIPS])
        message = f"Skipped {len(reasons):,} bad record{'s' if len(reasons) > 1 else ''} in {folder}. {named}{rest}"
        warnings.warn(message, SmolkWarning, stacklevel=2)
