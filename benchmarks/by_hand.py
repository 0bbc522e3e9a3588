"""Figures from firmware that was linked with TFLite Micro's library, which this project neither holds nor builds."""

import json
import math
from pathlib import Path

from benchmarks.cases import Case
from benchmarks.measuring import Row, time_one_window
from exporters.bundle import Bundle, checksum
from tinyml_smolk.files import write_atomically
from tinyml_smolk.progress import note

RECORD = Path(__file__).with_name("measured_by_hand.json")
# The sketch with our kernels, the sketch with the library's, and the user's own .tflite under the one-line resolver.
BUILDS = ("tuned", "stock", "plain")
# Both engines run the same kernels, so a change in `native`'s cycles shows that a record has gone stale.
_SAME_KERNELS = 0.01


def stock_route() -> dict[str, Row]:
    return json.loads(RECORD.read_text())["stock_route"]


def record_elfs(case: Case, bundle: Bundle, native_cycles: int) -> None:
    """Time each BUILD.elf in the bundle's folder, unless that very file is on record."""
    for build in BUILDS:
        elf = bundle.path / f"{build}.elf"
        if not elf.is_file():
            continue
        current, digest = recorded(case.key, bundle.manifest.model_hash, native_cycles), checksum(elf.read_bytes())[:16]
        if current.get(build, {}).get("elf") != digest:
            current[build] = time_one_window(case, bundle, elf) | {"elf": digest}
            record = json.loads(RECORD.read_text())
            identity = {"model_hash": bundle.manifest.model_hash, "native_cycles": native_cycles}
            record["tflm"][case.key] = identity | current
            write_atomically(RECORD, json.dumps(record, indent=1) + "\n")


def recorded(key: str, model_hash: str, native_cycles: int) -> dict[str, Row]:
    """By build; empty unless the record is of this model and these kernels."""
    entry = json.loads(RECORD.read_text())["tflm"].get(key)
    if entry is None:
        return {}
    if entry["model_hash"] != model_hash or not math.isclose(
        entry["native_cycles"], native_cycles, rel_tol=_SAME_KERNELS
    ):
        note(f"{key}: the recorded tflm figures are of another model or other kernels, and are left out.")
        return {}
    return {build: entry[build] for build in BUILDS if build in entry}
