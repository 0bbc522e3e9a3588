"""Assembles a bundle's sketch/ from the firmware and one model's generated files."""

import dataclasses
import re
from pathlib import Path

from exporters.backends.firmware.sensing import library_of
from exporters.backends.streaming.constants import StepTables, step_sources
from exporters.bundle import Manifest, checksum
from tinyml_smolk.hardware.sensors import sensor_named

# The text of each file, by its path with forward slashes.
Sources = dict[str, str]


def firmware_root() -> Path:
    """The arduino/ folder: inside this package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    return package / "arduino" if (package / "arduino").is_dir() else package.parent / "arduino"


def read_sources(folder: Path) -> Sources:
    files = (path for path in sorted(folder.rglob("*")) if path.is_file() and not path.name.startswith("."))
    return {path.relative_to(folder).as_posix(): path.read_text(encoding="utf-8") for path in files}


def write_sources(folder: Path, sources: Sources) -> None:
    for path, text in sources.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(text.encode())


def sketch_sources(manifest: Manifest, engine_sources: Sources, tables: StepTables | None = None) -> Sources:
    from exporters.backends.firmware.signal_constants import signal_sources

    root = firmware_root()
    sources = {name: (root / name).read_text(encoding="utf-8") for name in ("sketch.ino", "sketch.yaml", "options.h")}
    sensor = sensor_named(library_of(manifest).sensor)
    for macro in sensor.flash_choices[sensor.name]:
        sources["options.h"] = re.sub(rf"(?<=#define {macro} )0", "1", sources["options.h"])
    generated = engine_sources | signal_sources(manifest) | step_sources(manifest, tables)
    sources |= {f"src/{path}": text for path, text in read_sources(root / "src").items()}
    return sources | {f"src/model/{name}": text for name, text in generated.items()}


def with_code_in_hash(manifest: Manifest, engine_sources: Sources, tables: StepTables | None) -> Manifest:
    """Extends `model_hash` over the whole sketch, so that a board with stale code fails the handshake.

    The sketch states the hash, so what is hashed is the sketch as it would be with the model's own.
    """
    sources = sorted(sketch_sources(manifest, engine_sources, tables).items())
    listing = "".join(f"{path} {checksum(text.encode())}\n" for path, text in sources)
    return dataclasses.replace(manifest, model_hash=checksum(listing.encode())[:16])


def write_sketch(folder: Path, manifest: Manifest, engine_sources: Sources, tables: StepTables | None = None) -> None:
    """Fill `folder` with a sketch that builds as it is. The caller makes the write atomic."""
    sources = sketch_sources(manifest, engine_sources, tables)
    # The Arduino tools insist on a main file that is named like its folder.
    sources[f"{folder.name}.ino"] = sources.pop("sketch.ino")
    write_sources(folder, sources)
