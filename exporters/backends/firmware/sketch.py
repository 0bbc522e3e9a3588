"""Assembles a bundle's sketch/ from the firmware and one model's generated files."""

from pathlib import Path

from exporters.backends.streaming.constants import StepTables, step_sources
from exporters.bundle import Manifest


def firmware_root() -> Path:
    """The arduino/ folder: inside this package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    return package / "arduino" if (package / "arduino").is_dir() else package.parent / "arduino"


def write_sketch(
    folder: Path, manifest: Manifest, engine_sources: dict[str, str], tables: StepTables | None = None
) -> None:
    """Fill `folder` with a sketch that builds as it is. The caller makes the write atomic."""
    from exporters.backends.firmware.signal_constants import signal_sources

    root = firmware_root()
    fixed = [root / "sketch.yaml", *(path for path in (root / "src").rglob("*") if path.is_file())]
    contents = {path.relative_to(root): path.read_bytes() for path in fixed}
    # The Arduino tools insist on a main file that is named like its folder.
    contents[Path(f"{folder.name}.ino")] = (root / "sketch.ino").read_bytes()
    for name, text in (engine_sources | signal_sources(manifest) | step_sources(manifest, tables)).items():
        contents[Path("src", "model", name)] = text.encode()
    for path, content in contents.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(content)
