"""The checks that an export runs on itself, after each stage."""

import dataclasses
import warnings

import numpy as np

from exporters.backends.tflite import interpreter
from exporters.backends.tflite.writer import write_graph
from exporters.bundle import Manifest
from exporters.checks.original import SourceCheck, check_source, differing_windows
from exporters.checks.parity import micro_outputs
from exporters.checks.quantisation_error import ERROR_LIMITS, first_over_limit, layer_errors
from exporters.frontends.outputs import with_returns
from exporters.frontends.source import Source
from exporters.graph import Graph, execute
from tinyml_smolk.errors import CheckError, InputError, SmolkWarning
from tinyml_smolk.models.onnx_model import open_session, run_session, stored_spec
from tinyml_smolk.progress import note
from tinyml_smolk.results import Comparison
from tinyml_smolk.tasks import task_of
from tinyml_smolk.tasks.segmentation import MARKED

_REWRITE_TOLERANCE = 1e-3  # GELU has no builtin, and its stand-in is the least exact rewrite


def onnx_outputs(source: Source, inputs: execute.Inputs) -> np.ndarray:
    """Runs model.onnx, the reference for every later stage, and gives a row for each window."""
    session = open_session(source.onnx)
    outputs = np.stack([run_session(session, list(window)).ravel() for window in zip(*inputs, strict=True)])
    if not np.isfinite(outputs).all():
        raise InputError("The model returns NaN or infinite values.", "Check its weights, and the calibration data.")
    return outputs


def with_output_meaning(source: Source, outputs: np.ndarray) -> Source:
    """Notes in the signal record what the outputs are, such as logits. The model itself stays as it is."""
    spec = with_returns(source.spec, source.graph, outputs, stored_spec(source.onnx), source.task_guessed)
    # Our own networks mark artifacts, as does a record that names nothing or asks for the pulse rules.
    is_known = spec.classes or spec.settling or source.checkpoint or stored_spec(source.onnx)
    if spec.kind.marks_artifacts and not is_known:
        note(f"The mask's marks are called {MARKED!r}; --classes names them, as artifact or peak for example.")
        spec = dataclasses.replace(spec, classes=(MARKED,))
    return dataclasses.replace(source, spec=spec)


def check_translation(source: Source, inputs: execute.Inputs) -> SourceCheck:
    """Stops the export if model.onnx is not the user's model."""
    check = check_source(source.origin, source.module, source.onnx, inputs)
    if check.failure and check.precision == "float32":
        cure = "Unless a warning explains it, this is a fault of the exporter; please report it, or try another format."
        if source.module is not None:
            cure = "Remove any branch on the signal's values, and any randomness, from its forward method."
        raise CheckError(check.failure, cure)
    # A file that rounds every layer may itself be that far from its weights. Where its bytes are kept, they decide.
    if check.failure and not source.original:
        warnings.warn(f"{check.failure} `smolk parity` will fail for it.", SmolkWarning, stacklevel=4)
    return check


def check_rewrite(graph: Graph, inputs: execute.Inputs, expected: np.ndarray) -> float:
    """Gives the largest change that the passes made to the output, and stops the export if that is not rounding."""
    error = float(np.abs(execute.run(graph, inputs) - expected).max())
    if not error <= _REWRITE_TOLERANCE * max(1.0, float(np.abs(expected).max())):
        raise CheckError(
            f"A rewrite changed the output by {error:.2g}, over the tolerance of {_REWRITE_TOLERANCE:g}.",
            "This is a fault of the exporter; please report it with the model.",
        )
    return error


def source_agreement(check: SourceCheck, manifest: Manifest, tflite: bytes, inputs: execute.Inputs) -> float | None:
    """Gives the share of an int8 original's labels that a model quantised afresh keeps; None for other originals."""
    if check.int8_outputs is None:
        return None
    return check.agreement(micro_outputs(interpreter.MicroRunner(tflite), manifest, inputs), manifest.spec)


def check_original(original: bytes, manifest: Manifest, tflite: bytes, inputs: execute.Inputs) -> bool:
    """Warns if our bytes differ from those of the user's own .tflite. Tells whether that file could be run."""
    try:
        differing = differing_windows(original, tflite, manifest.inputs[0], inputs[0])
    except CheckError as error:
        warnings.warn(f"The bytes are not checked against the file's own. {error.cause}", SmolkWarning, stacklevel=4)
        return False
    if differing:
        message = f"In {differing} of {len(inputs[0])} windows the bytes differ from the file's. Run `smolk parity`."
        warnings.warn(message, SmolkWarning, stacklevel=4)
    return True


def check_result(
    manifest: Manifest, tflite: bytes, converted: Graph, graph: Graph, inputs: execute.Inputs, reference: np.ndarray
) -> Comparison:
    """Compares the final .tflite with `reference`. It must be finite, and equal to `converted` before tiling."""
    outputs = micro_outputs(interpreter.MicroRunner(tflite), manifest, inputs)
    if not np.isfinite(outputs).all():
        cure = "Check its weights, and the calibration data." if manifest.precision == "float32" else "Use float32."
        raise CheckError(f"The {manifest.precision} model returns NaN or infinite values.", cure)
    few = [values[:2] for values in inputs]
    if not np.array_equal(micro_outputs(interpreter.MicroRunner(write_graph(converted)), manifest, few), outputs[:2]):
        raise CheckError("Tiling changed the output.", "This is a fault of the exporter; please report it.")
    if manifest.details.get("own_scales"):  # any error is the file's own
        return task_of(manifest.spec).compare(outputs, reference, None, manifest.spec)
    errors = outputs - execute.run(graph, inputs)
    if np.sqrt(np.mean(errors**2)) > ERROR_LIMITS[manifest.precision] * max(
        reference.std(), 0.1 * np.abs(reference).mean()
    ):
        layer = first_over_limit(layer_errors(tflite, manifest.inputs, graph, inputs), manifest.precision)
        blame = f", first at {layer.name}" if layer else ""
        message = f"The {manifest.precision} error is large even on the calibration data{blame}. Run `smolk parity`."
        warnings.warn(message, SmolkWarning, stacklevel=4)
    return task_of(manifest.spec).compare(outputs, reference, None, manifest.spec)
