"""Compares the user's own model, ONNX Runtime and TFLite Micro on this computer."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from exporters.backends.tflite import interpreter
from exporters.bundle import INTEGER_TYPES, ORIGINAL_FILE, REWRITTEN_FILE, Bundle, Manifest, load_bundle
from exporters.checks.expected import check_expected
from exporters.checks.expected_outputs import load_rows
from exporters.checks.input_range import check_input_range
from exporters.checks.limits import least_agreement, lost_classes, value_limit, warn_of_one_class
from exporters.checks.original import check_bundled_source, differing_windows
from exporters.checks.quantisation_error import ERROR_LIMITS, first_over_limit, layer_errors
from exporters.frontends.tflite.to_graph import read_rewritten
from exporters.graph import rewrite
from exporters.graph.execute import Inputs
from exporters.passes.folding import fold_pad
from exporters.results import ParityResult
from tinyml_smolk.datasets.load import load_windows
from tinyml_smolk.datasets.raw_windows import array_windows, paired_windows
from tinyml_smolk.datasets.synthetic.random_values import RANDOM, random_windows
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError
from tinyml_smolk.models.onnx_model import OnnxModel
from tinyml_smolk.progress import track
from tinyml_smolk.results import Comparison
from tinyml_smolk.signal.preparation import model_inputs
from tinyml_smolk.tasks import task_of
from tinyml_smolk.tasks.values import relative_errors

_MAX_DICE_DROP = 0.01
_NAMED_VALUES = 3
_BATCH = 64


def check_parity(
    bundle: str | Path | Bundle,
    data: str | Path | Windows | np.ndarray,
    *,
    expect: str | Path | np.ndarray | None = None,
    windows: int | None = None,
    tolerance: float | None = None,
    min_agreement: float | None = None,
    quality: bool = False,
    **reading: Any,
) -> ParityResult:
    """The key `failures` lists each tolerance that was passed; `drifting_layer` names the first layer to stray.

    `tolerance` limits `max_abs_error`. `reading` describes a recording, as for `load_windows`.
    `expect` holds the user's own output for each window of `data`, which then goes through the whole signal path.
    """
    bundle = load_bundle(bundle)
    manifest, spec = bundle.manifest, bundle.manifest.spec
    if not 0 <= (tolerance or 0) < math.inf or not 0 <= (min_agreement or 0) <= 1:
        raise InputError("A tolerance is out of range.", "Give an error of at least 0, and an agreement of 0 to 1.")
    if not spec.kind.has_labels and (quality or min_agreement is not None):
        raise InputError(
            f"--min-agreement and --quality are about labels, and a {spec.kind.model_noun} has none.",
            "Leave them out; --tolerance limits its largest error.",
        )
    if expect is None:
        data, rows = _windows(data, manifest, windows, reading), None
    else:
        data, rows = paired_windows(data, load_rows(expect), spec, windows, **reading)
    runner, onnx_model = interpreter.MicroRunner(bundle.tflite_path.read_bytes()), OnnxModel(bundle.onnx_path)
    batches = [data.signals[start : start + _BATCH] for start in range(0, len(data), _BATCH)]
    reference = np.concatenate([onnx_model.predict(batch) for batch in track(batches, "ONNX Runtime")])
    running = track(batches, f"Running {interpreter.INTERPRETER}")
    outputs = np.concatenate([micro_outputs(runner, manifest, model_inputs(batch, spec)) for batch in running])
    layers = layer_errors(
        bundle.tflite_path.read_bytes(),
        manifest.inputs,
        rewrite(read_rewritten((bundle.path / REWRITTEN_FILE).read_bytes()), fold_pad),
        model_inputs(data.spread(_BATCH).signals, spec),
    )
    first_bad = first_over_limit(layers, manifest.precision)
    inputs = model_inputs(data.signals, spec)
    source = check_bundled_source(bundle, inputs)
    result: ParityResult = {
        "model": manifest.name,
        "precision": manifest.precision,
        "interpreter": interpreter.INTERPRETER,
        "data": data.name,
        "synthetic": data.synthetic,
        "windows": len(data),
        **task_of(spec).compare(outputs, reference, data.labels, spec),
        **source.figures(),
        "output_drift": layers[-1].error,
        "drifting_layer": first_bad.name if first_bad else None,
        "layers": [{"name": layer.name, "error": layer.error} for layer in layers],
        "outside_range": check_input_range(manifest, data.name, [data.signals]),
        "assumptions": manifest.assumptions,
        "failures": [],
    }
    warn_of_one_class(result, data.name)
    if ORIGINAL_FILE in manifest.checksums:
        files = [(bundle.path / name).read_bytes() for name in (ORIGINAL_FILE, bundle.tflite_path.name)]
        result["windows_unlike_original"] = differing_windows(files[0], files[1], manifest.inputs[0], inputs[0])
    else:
        result["source_agreement"] = source.agreement(outputs, spec)
        result["failures"] += [source.failure] if source.failure else []
    result["failures"] += _failures(result, manifest, tolerance, min_agreement)
    if rows is not None:
        result["expected"] = check_expected(rows, data, manifest, onnx_model, (outputs, reference), min_agreement)
        result["failures"] += result["expected"]["faults"]
    if quality:
        from exporters.checks.disagreement import disagreement_by_quality

        result["quality"] = disagreement_by_quality(bundle, data, task_of(spec).agreement(outputs, reference, spec))
    return result


def _windows(
    data: str | Path | Windows | np.ndarray, manifest: Manifest, limit: int | None, reading: dict[str, Any]
) -> Windows:
    if isinstance(data, np.ndarray):
        data = array_windows(data, manifest.spec)
    if data == RANDOM:
        return random_windows(manifest.spec, limit, manifest.inputs[0].span)
    return (
        data.spread(limit) if isinstance(data, Windows) else load_windows(data, manifest.spec, limit=limit, **reading)
    )


def micro_outputs(runner: interpreter.MicroRunner, manifest: Manifest, inputs: Inputs) -> np.ndarray:
    """`(windows, outputs)` in real units."""
    encoded = (
        [port.encode(values) for port, values in zip(manifest.inputs, window, strict=True)]
        for window in zip(*inputs, strict=True)
    )
    return np.stack([manifest.output.decode(runner.run(window)).ravel() for window in encoded])


def _failures(
    result: ParityResult, manifest: Manifest, tolerance: float | None, min_agreement: float | None
) -> Iterator[str]:
    layer = result["drifting_layer"]
    advice = f" The first layer with a large error is {layer}." if layer else ""
    if manifest.precision in INTEGER_TYPES:
        wider = "int16" if manifest.precision == "int8" else "float16"
        advice += f" Try --calibrate with signals like these, or --precision {wider}."
    if "windows_unlike_original" in result:
        yield from _failures_beside_original(result, tolerance, min_agreement)
        return
    yield from (fault + advice for fault in lost_classes(result, manifest, min_agreement))
    min_agreement = least_agreement(manifest, result["windows"], min_agreement)
    if tolerance is not None and not result["max_abs_error"] <= tolerance:
        yield f"The largest error is {result['max_abs_error']:.3g}, over the tolerance of {tolerance:g}.{advice}"
    if not result["output_drift"] <= ERROR_LIMITS[manifest.precision]:
        limit = ERROR_LIMITS[manifest.precision]
        yield f"The output's RMS error is {result['output_drift']:.1%} of its spread, over {limit:.1%}.{advice}"
    yield from (fault + advice for fault in value_faults(result, manifest))
    if result["agreement"] is not None and result["agreement"] < min_agreement:
        yield f"{result['agreement']:.2%} of the predictions equal ONNX Runtime's, under {min_agreement:.2%}.{advice}"
    if result.get("dice_reference", 0) - result.get("dice", 0) > _MAX_DICE_DROP:
        yield f"DICE falls from {result['dice_reference']:.4f} to {result['dice']:.4f}, over {_MAX_DICE_DROP}.{advice}"


def _failures_beside_original(
    result: ParityResult, tolerance: float | None, min_agreement: float | None
) -> Iterator[str]:
    """An int8 file is its own truth. How far that is from float is shown, and limited only on request."""
    if differing := result["windows_unlike_original"]:
        yield f"In {differing} of {result['windows']} windows the bytes differ from those of the exported file."
    if tolerance is not None and not result["max_abs_error"] <= tolerance:
        yield f"The largest error is {result['max_abs_error']:.3g}, over the tolerance of {tolerance:g}."
    if min_agreement is not None and (result["agreement"] or 0) < min_agreement:
        yield f"{result['agreement']:.2%} of the predictions equal ONNX Runtime's, under {min_agreement:.2%}."


def value_faults(comparison: Comparison, manifest: Manifest) -> Iterator[str]:
    """Where there are no labels to agree on, each value or channel must stay close to the reference."""
    limit = value_limit(manifest)
    errors = relative_errors(comparison)
    over = sorted((name for name in errors if not errors[name] <= limit), key=lambda name: -errors[name])
    for name in over[:_NAMED_VALUES]:
        error = comparison["errors"][name]["rms_error"]
        yield f"{name} is {error:.3g} RMS from ONNX Runtime's: {errors[name]:.1%} of its spread, over {limit:.1%}."
    if rest := over[_NAMED_VALUES:]:
        yield f"{len(rest):,} more values are over that limit too."
