"""Describes a model without exporting it: what it holds, what an export would assume, and the command to run."""

import shlex
from collections import Counter
from pathlib import Path
from typing import NotRequired, TypedDict

from exporters import pipeline
from exporters.assuming import with_all_assumptions
from exporters.assumptions import Assumption
from exporters.backends.firmware.sensing import choose_library
from exporters.bundle import is_bundle, load_bundle
from exporters.frontends.contents import Contents, InspectedPort, file_contents, onnx_contents
from exporters.frontends.source import Fields, Source, open_source
from exporters.missing_flags import FLAGS, Survey, survey
from tinyml_smolk.errors import InputError
from tinyml_smolk.models import formats


class NeededFlag(TypedDict):
    flag: str
    reason: str


class ModelInspection(TypedDict):
    file: str
    format: str
    inputs: list[InspectedPort]
    outputs: list[InspectedPort]
    operators: list[str]
    operator_counts: dict[str, int]
    size_bytes: int | None  # None for a bundled name
    weights: int | None  # of the convolutions, dense and recurrent layers, without their biases
    macs: int | None  # for one window; None while its length is open
    assumptions: list[Assumption]  # as far as they can be told without calibration data
    needs: list[NeededFlag]
    command: str | None  # words in capitals are for the user to fill in
    warnings: list[str]
    error: NotRequired[str]


def inspect_model(model: str | Path, rate_hz: float | None = None) -> ModelInspection:
    """A bundle is described by its model.onnx, with the assumptions that its export made."""
    bundle = load_bundle(model) if is_bundle(Path(model)) else None
    model = bundle.onnx_path if bundle else model
    kind = formats.model_format(model) or formats.ONNX
    kind.refuse_if_unreadable(Path(model))
    given: Fields = {} if rate_hz is None else {"rate_hz": rate_hz}
    found = survey(lambda fields: _read(model, fields), given, has_data=False, needs_data=True)
    contents, is_sized = _contents(Path(model), kind, found), "--window" not in found.missing
    result: ModelInspection = {
        "file": str(model),
        "format": "bundle" if bundle else kind.noun.split(" ", 1)[1],
        "inputs": contents.inputs,
        "outputs": contents.outputs,
        "operators": list(contents.operators),
        "operator_counts": dict(contents.operators),
        "size_bytes": _size(Path(model)),
        "weights": found.source.graph.weight_count if found.source else None,
        "macs": found.source.graph.macs if found.source and is_sized else None,
        "assumptions": bundle.manifest.assumptions if bundle else _assumptions(found),
        "needs": [{"flag": flag, "reason": str(error)} for flag, error in found.missing.items()],
        "command": _command(model, rate_hz, found),
        "warnings": [],
    }
    if found.refusal and found.missing:
        tried = " and ".join(found.missing)
        result["warnings"].append(f"With a trial value for {tried}, the export is refused: {found.refusal}")
    elif found.refusal:
        result["command"], result["error"] = None, str(found.refusal)
    return result


def _read(model: str | Path, fields: Fields) -> Source:
    return pipeline.with_stated_scales(open_source(model, fields, keep_scales=True))


def _contents(path: Path, kind: formats.Format, found: Survey) -> Contents:
    try:
        contents = file_contents(path, kind, FLAGS["--window"].stand_in)
    except InputError:
        contents = None  # the survey has met the same fault, unless it lies in an output that was left out
    return contents or (onnx_contents(found.source.onnx) if found.source else Contents([], [], Counter()))


def _size(path: Path) -> int | None:
    if path.is_dir():
        return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
    return path.stat().st_size if path.is_file() else None


def _assumptions(found: Survey) -> list[Assumption]:
    """A stand-in is no assumption: the export asks for that flag."""
    if found.source is None:
        return []
    library = choose_library(found.source.spec, found.source.name)
    assumptions = with_all_assumptions(found.source, None, library, sensor_stated=False).assumptions
    return [each for each in assumptions.values() if each["flag"] not in found.missing]


def _command(model: str | Path, rate_hz: float | None, found: Survey) -> str:
    words = ["smolk", "export", str(model), "--out", f"{Path(model).stem}-bundle"]
    if rate_hz is not None:
        words += ["--rate", f"{rate_hz:.12g}"]
    for flag in found.missing:
        words += [flag, FLAGS[flag].placeholder]
    return shlex.join(words)
