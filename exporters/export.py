"""A model in, a checked bundle out."""

import dataclasses
import math
import warnings
from pathlib import Path
from typing import Any, get_args

from exporters import pipeline
from exporters.assuming import announce, with_all_assumptions
from exporters.backends.firmware.library import with_library, write_library
from exporters.backends.firmware.resolver import write_resolver
from exporters.backends.firmware.sensing import choose_library
from exporters.backends.firmware.sketch import with_code_in_hash, write_sketch
from exporters.backends.firmware.tflm_sources import tflm_sources
from exporters.bundle import (
    CHECKPOINT_FILE,
    INTEGER_TYPES,
    ORIGINAL_FILE,
    SOURCE_FILE,
    STEP_FILE,
    Bundle,
    Manifest,
    Precision,
    checksum,
    is_bundle,
)
from exporters.earlier_work import keep_edits, set_reports_aside
from exporters.frontends.source import Fields, Source, open_source
from exporters.missing_flags import survey
from exporters.quantise.calibration import Calibration, calibration_windows
from tinyml_smolk.errors import InputError, MissingFlagError, SmolkWarning
from tinyml_smolk.files import replace_folder, require_replaceable
from tinyml_smolk.spec import SignalSpec


def export_model(
    model: Any,
    out: str | Path,
    precision: Precision = "int8",
    fast: bool = False,
    calibrate: Calibration | None = None,
    *,
    ram_kb: float | None = None,
    fallback: bool = True,
    name: str | None = None,
    sensor: str | None = None,
    sensor_hz: float | None = None,
    spec: SignalSpec | None = None,
    reading: dict[str, Any] | None = None,
    output: str | None = None,
    time_axis: int | None = None,
    tensor: bool = False,
    example_inputs: Any = None,
    **signal: Any,
) -> Bundle:
    """Export a bundled name, checkpoint, model file, SavedModel folder, `Model` or `nn.Module` to the folder `out`.

    `spec`, or its fields as keywords, say what the model itself does not. `ram_kb` limits the arena.
    Without `fallback`, no layer is made wider than `precision` to cut the quantisation error.
    `name` begins every symbol of the bundle's library, which takes samples at `sensor_hz`; the sketch reads `sensor`.
    `reading` holds `load_windows`' options, for calibrating on a recording. `output` names the one to keep
    of several, `time_axis` is the input's where the graph does not show it, and `tensor` says that it is no signal.
    `example_inputs` holds the arguments of a module's `forward`, as a tuple or a dict, if it takes several.
    """
    if precision not in get_args(Precision):
        raise InputError(f"The precision {precision!r} is unknown.", "Use int8, int16, float16 or float32.")
    if ram_kb is not None and not 0 < ram_kb < math.inf:
        raise InputError(f"The RAM budget is {ram_kb} KB.", "Give a positive number.")
    require_replaceable(Path(out), is_bundle)
    given = (dataclasses.asdict(spec) if spec else {}) | signal
    given |= {"output": output, "time_axis": time_axis, "tensor": tensor}
    needs_data, keep_scales = precision in INTEGER_TYPES or fast, precision == "int8" and not fast

    def read(fields: Fields) -> Source:
        return pipeline.with_stated_scales(open_source(model, fields, keep_scales, example_inputs))

    try:
        source = read(given)
    except MissingFlagError:
        raise survey(read, given, calibrate is not None, needs_data).as_error() from None
    library = choose_library(source.spec, source.name, name, sensor, sensor_hz)
    data = calibration_windows(source, calibrate, needs_data, reading or {})
    source = with_all_assumptions(source, data, library, sensor_stated=sensor is not None)
    announce(source, library)
    source, manifest, files, engines = pipeline.run(source, data, precision, fast, ram_kb, library, fallback)
    manifest.details["assumptions"] = list(source.assumptions.values())
    sources = {"native_model.c": engines.native.content.decode()}
    sources |= tflm_sources(manifest, engines.tflm.content, engines.tflm_layers, engines.stock.content)
    tables = engines.form.tables if engines.form else None
    manifest = with_code_in_hash(with_library(manifest, library, sources["native_model.c"]), sources, tables)
    earlier = _manifest_text(Path(out))
    with replace_folder(Path(out), is_bundle, ours=(CHECKPOINT_FILE, ORIGINAL_FILE, SOURCE_FILE, STEP_FILE)) as folder:
        manifest = _write(folder, manifest, files, source)
        write_sketch(folder / "sketch", manifest, sources, tables)
        write_library(folder, manifest)
        write_resolver(folder, engines.whole.content)
        kept = keep_edits(Path(out), folder)
    if kept:
        warnings.warn(kept, SmolkWarning, stacklevel=2)
    if earlier and earlier != _manifest_text(Path(out)):
        set_reports_aside(Path(out))
    return Bundle(Path(out), manifest)


def _manifest_text(folder: Path) -> bytes:
    """A manifest changes whenever the model or its firmware does."""
    return (folder / "manifest.json").read_bytes() if is_bundle(folder) else b""


def _write(folder: Path, manifest: Manifest, files: dict[str, bytes], source: Source) -> Manifest:
    for name, content in files.items():
        (folder / name).write_bytes(content)
    if source.checkpoint:
        from tinyml_smolk.models.checkpoints import save_model

        save_model(dataclasses.replace(source.checkpoint, spec=source.spec), folder / CHECKPOINT_FILE)
    checksums = {path.name: checksum(path.read_bytes()) for path in sorted(folder.iterdir())}
    manifest = dataclasses.replace(manifest, checksums=checksums)
    (folder / "manifest.json").write_text(manifest.to_json(), encoding="utf-8")
    return manifest
