"""A model in, a checked bundle out."""

import dataclasses
import math
import warnings
from pathlib import Path
from typing import Any, get_args

import numpy as np

from exporters import desktop, execute, fitting
from exporters.bundle import Bundle, Manifest, Port, Precision, Streaming, checksum, is_bundle
from exporters.calibration import Calibration, calibration_windows
from exporters.comparison import compare
from exporters.drift import DRIFT_LIMITS, first_drifting, layer_drifts
from exporters.flatbuffer.schema import operator_names, unpack
from exporters.flatbuffer.writer import write_graph
from exporters.graph import Graph, Node
from exporters.parity import CHECKPOINT_FILE, PYTORCH_TOLERANCE, REWRITTEN_FILE, micro_outputs
from exporters.rewrites.decimation import choose_decimation
from exporters.rewrites.passes import prepare_for_converter, simplify, to_precision
from exporters.signal_constants import core_ram_bytes
from exporters.sketch import write_sketch
from exporters.source import Source, open_source
from exporters.streaming.form import StreamingForm
from exporters.streaming.runner import check_streaming
from exporters.streaming.tracks import Tracks, follow_time
from tinyml_smolk.errors import CheckError, InputError, SmolkWarning
from tinyml_smolk.files import replace_folder, require_replaceable
from tinyml_smolk.locality import NotLocalError
from tinyml_smolk.onnx_model import open_session, run_session
from tinyml_smolk.preparation import model_inputs
from tinyml_smolk.progress import note
from tinyml_smolk.spec import SignalSpec

# Arenas that leave most of the Nano's RAM to the user's own firmware.
ARENA_GOAL_KB, FAST_ARENA_GOAL_KB = 96, 48
STEP_FILE = "step.tflite"
_CHECKED_WINDOWS, _CHECKED_STREAMING_WINDOWS = 16, 4
_REWRITE_TOLERANCE = 1e-3  # GELU has no builtin, and its stand-in is the least exact rewrite


def export_model(
    model: Any,
    out: str | Path,
    precision: Precision = "int8",
    fast: bool = False,
    calibrate: Calibration | None = None,
    *,
    ram_kb: float | None = None,
    spec: SignalSpec | None = None,
    reading: dict[str, Any] | None = None,
    **signal: Any,
) -> Bundle:
    """Export a bundled name, checkpoint, .onnx file, `Model` or `torch.nn.Module` to the folder `out`.

    `spec`, or its fields as keywords, say what the model itself does not. `ram_kb` limits the arena.
    `reading` holds `load_windows`' options, for calibrating on a recording.
    """
    if precision not in get_args(Precision):
        raise InputError(f"The precision {precision!r} is unknown.", "Use int8, float16 or float32.")
    if ram_kb is not None and not 0 < ram_kb < math.inf:
        raise InputError(f"The RAM budget is {ram_kb} KB.", "Give a positive number.")
    require_replaceable(Path(out), is_bundle)
    source = open_source(model, (dataclasses.asdict(spec) if spec else {}) | signal)
    data = calibration_windows(source, calibrate, precision == "int8" or fast, reading or {})
    inputs = model_inputs(data.signals, source.spec)
    checked = model_inputs(data.spread(_CHECKED_WINDOWS).signals, source.spec)
    reference = _reference(source, checked)
    source = _with_thresholds_for(source, reference)
    details: dict[str, Any] = {
        "calibration": {"data": Path(data.name).name, "windows": len(data), "synthetic": data.synthetic},
        "pytorch_error": _check_pytorch(source, checked, reference),
        "source_macs": source.graph.macs,
        "fast": None,
    }

    note("Rewriting the graph")
    graph, expected = simplify(source.graph), reference
    details["rewrite_error"] = _check_rewrite(graph, checked, expected)
    if fast:
        graph, decimation = choose_decimation(graph, inputs, data.labels, source.spec, data.synthetic)
        details["fast"], expected = dataclasses.asdict(decimation), execute.run(graph, checked)
    graph = prepare_for_converter(graph, inputs if precision == "int8" else None)
    _check_rewrite(graph, checked, expected)

    note(f"Converting to {precision}")
    converted = to_precision(graph, precision, inputs)
    tracks, details["not_streaming"] = _local_tracks(converted, source.spec)
    whole, form, tflm, native = _fit(converted, tracks, source.spec, ram_kb, fast)

    files = {"model.onnx": source.onnx_bytes(), "model.tflite": whole.content, REWRITTEN_FILE: write_graph(graph)}
    manifest = _manifest(source, converted, precision, whole.content, tflm, native, details)
    note(f"Checking the result in {desktop.INTERPRETER}")
    details |= _check_result(manifest, whole.content, converted, graph, checked, reference)
    if form:
        check_streaming(form, tflm.content, whole.content, manifest, checked[0][:_CHECKED_STREAMING_WINDOWS])
        manifest = dataclasses.replace(manifest, streaming=_streaming(form, tflm, whole))
        files[STEP_FILE] = tflm.content
    with replace_folder(Path(out), is_bundle, ours=(CHECKPOINT_FILE, STEP_FILE)) as folder:
        manifest = _write(folder, manifest, files, source)
        sources = {"native_model.c": native.content.decode()}
        write_sketch(folder / "sketch", manifest, tflm.content, sources, form.tables if form else None)
    return Bundle(Path(out), manifest)


def _reference(source: Source, inputs: execute.Inputs) -> np.ndarray:
    session = open_session(source.onnx)
    outputs = np.stack([run_session(session, list(window)).ravel() for window in zip(*inputs, strict=True)])
    if not np.isfinite(outputs).all():
        raise InputError("The model returns NaN or infinite values.", "Check its weights, and the calibration data.")
    return outputs


def _with_thresholds_for(source: Source, outputs: np.ndarray) -> Source:
    """A model that ends in logits stays as it is, and is thresholded where its probability would be a half."""
    spec = source.spec
    if spec.thresholds or spec.task == "classification" or -1e-3 <= outputs.min() <= outputs.max() <= 1 + 1e-3:
        return source
    warnings.warn(
        "The model returns values outside 0 to 1, so they are taken as logits and thresholded at 0. "
        "End it with a sigmoid to get probabilities.",
        SmolkWarning,
        stacklevel=3,
    )
    thresholds = (0.0,) * (1 if spec.task == "segmentation" else len(spec.classes))
    return dataclasses.replace(source, spec=dataclasses.replace(spec, thresholds=thresholds))


def _require_close(outputs: np.ndarray, expected: np.ndarray, tolerance: float, what: str, cure: str) -> float:
    error = float(np.abs(outputs - expected).max())
    if not error <= tolerance * max(1.0, float(np.abs(expected).max())):
        raise CheckError(f"{what} by {error:.2g}, over the tolerance of {tolerance:g}.", cure)
    return error


def _check_pytorch(source: Source, inputs: execute.Inputs, reference: np.ndarray) -> float | None:
    if source.module is None:
        return None
    from exporters.torch_export import torch_outputs

    cure = "Remove any branch on the signal's values, and any randomness, from its forward method."
    outputs = torch_outputs(source.module, inputs)
    return _require_close(outputs, reference, PYTORCH_TOLERANCE, "The ONNX model differs from PyTorch", cure)


def _check_rewrite(graph: Graph, inputs: execute.Inputs, expected: np.ndarray) -> float:
    cure = "This is a fault of the exporter; please report it with the model."
    return _require_close(
        execute.run(graph, inputs), expected, _REWRITE_TOLERANCE, "A rewrite changed the output", cure
    )


def _local_tracks(graph: Graph, spec: SignalSpec) -> tuple[Tracks | None, str | None]:
    """Time's way through a model that can have a streaming form, or else why it cannot."""
    if spec.task != "segmentation":
        return None, "a classifier judges whole windows"
    if spec.normalisation == "zscore":
        return None, "a z-score depends on the whole window"
    try:
        return follow_time(graph, spec.window), None
    except NotLocalError as reason:
        return None, str(reason)


def _fit(
    graph: Graph, tracks: Tracks | None, spec: SignalSpec, ram_kb: float | None, fast: bool
) -> tuple[fitting.Fitted, StreamingForm | None, fitting.Fitted, fitting.Fitted]:
    """model.tflite, the streaming form if there is one, and what tflm and native run."""
    core = core_ram_bytes(spec)
    goal = int(1024 * (ram_kb or (FAST_ARENA_GOAL_KB if fast else ARENA_GOAL_KB)))
    tflm = fitting.fit_tflm(graph, goal, core, strict=ram_kb is not None)
    whole, form = tflm, None
    if tracks:
        form, tflm, native = fitting.fit_steps(tracks, spec, goal, core)
    else:
        native = fitting.fit_native(graph, goal if ram_kb else fitting.NANO_RAM_BYTES, core)
    smallest = [math.ceil(engine.footprint.arena_bytes / 1024) for engine in (tflm, native)]
    if ram_kb is not None and max(tflm.footprint.arena_bytes, native.footprint.arena_bytes) > goal:
        raise CheckError(
            f"No tiling meets {ram_kb:g} KB: the least is {smallest[0]} KB for tflm and {smallest[1]} KB for native.",
            "Raise --ram-kb, or try int8, --fast or a smaller model.",
        )
    return whole, form, tflm, native


def _streaming(form: StreamingForm, tflm: fitting.Fitted, whole: fitting.Fitted) -> Streaming:
    back, ahead, period = form.reach
    return Streaming(
        step=form.step,
        lag=form.lag,
        reach=(back, ahead),
        period=period,
        history_bytes=form.tables.history_bytes,
        macs=form.graph.macs,
        operators=_operators(tflm.content),
        window_arena_bytes=whole.footprint.arena_bytes,
    )


def _operators(tflite: bytes) -> tuple[str, ...]:
    return tuple(sorted(set(operator_names(unpack(tflite)))))


def _port(node: Node, name: str) -> Port:
    return Port(name, node.shape, "int8" if node.quant else "float32", node.scale, node.zero_point)


def _manifest(
    source: Source,
    graph: Graph,
    precision: Precision,
    whole: bytes,
    tflm: fitting.Fitted,
    native: fitting.Fitted,
    details: dict[str, Any],
) -> Manifest:
    return Manifest(
        name=source.name,
        model_hash=checksum(whole + (b"" if tflm.content is whole else tflm.content) + source.spec.to_json().encode())[
            :16
        ],
        precision=precision,
        spec=source.spec,
        inputs=tuple(_port(node, node.name) for node in graph.inputs),
        output=_port(graph.output, source.onnx.graph.output[0].name),
        operators=_operators(whole),
        macs=graph.macs,
        model_bytes=len(whole),
        engines={"tflm": tflm.footprint, "native": native.footprint},
        checksums={},
        details=details,
    )


def _check_result(
    manifest: Manifest, tflite: bytes, converted: Graph, graph: Graph, inputs: execute.Inputs, reference: np.ndarray
) -> dict[str, float]:
    outputs = micro_outputs(desktop.MicroRunner(tflite), manifest, inputs)
    if not np.isfinite(outputs).all():
        raise CheckError(f"The {manifest.precision} model returns NaN or infinite values.", "Use float32 or int8.")
    few = [values[:2] for values in inputs]
    if not np.array_equal(micro_outputs(desktop.MicroRunner(write_graph(converted)), manifest, few), outputs[:2]):
        raise CheckError("Tiling changed the output.", "This is a fault of the exporter; please report it.")
    errors = outputs - execute.run(graph, inputs)
    if np.sqrt(np.mean(errors**2)) > DRIFT_LIMITS[manifest.precision] * max(
        reference.std(), 0.1 * np.abs(reference).mean()
    ):
        layer = first_drifting(layer_drifts(tflite, manifest.inputs, graph, inputs), manifest.precision)
        blame = f", first at {layer.name}" if layer else ""
        message = f"In {manifest.precision} the model drifts on its own calibration data{blame}. Run `smolk parity`."
        warnings.warn(message, SmolkWarning, stacklevel=3)
    return compare(outputs, reference, None, manifest.spec)


def _write(folder: Path, manifest: Manifest, files: dict[str, bytes], source: Source) -> Manifest:
    for name, content in files.items():
        (folder / name).write_bytes(content)
    if source.checkpoint:
        from tinyml_smolk.checkpoints import save_model

        save_model(dataclasses.replace(source.checkpoint, spec=source.spec), folder / CHECKPOINT_FILE)
    checksums = {path.name: checksum(path.read_bytes()) for path in sorted(folder.iterdir())}
    manifest = dataclasses.replace(manifest, checksums=checksums)
    (folder / "manifest.json").write_text(manifest.to_json(), encoding="utf-8")
    return manifest
