"""Holds a bundle to the outputs of the user's own pipeline: the one check that covers the signal path too."""

import dataclasses
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from exporters.bundle import INTEGER_TYPES, Manifest
from exporters.checks.expected_outputs import Expected, read_expected, shown_results
from exporters.checks.limits import least_agreement, least_class_dice, value_limit
from exporters.checks.quantisation_error import ERROR_LIMITS
from exporters.results import AgainstExpected, ExpectedMatch
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import SmolkWarning
from tinyml_smolk.models.onnx_model import OnnxModel
from tinyml_smolk.signal.preparation import describe_scaling, model_inputs
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of
from tinyml_smolk.tasks.agreement import agreement_by_class, class_faults
from tinyml_smolk.tasks.values import relative_errors

_FLOAT_LIMIT = ERROR_LIMITS["float16"]  # the user's outputs may have been rounded, so float32's would be too tight
_FLOAT_ROUNDING, _INT8_ROUNDING = 0.004, 0.02  # an RMS error in probabilities that is never a fault
# Always giving the mean output would score 1, so a useless model cannot come under this.
_MAX_SHARE_OF_VARIATION = 0.5
_FEWEST_FOR_VARIATION = 4
_TRIED_WINDOWS = 64
_OTHER_SCALINGS = ("none", "zscore", "minmax")


@dataclass(frozen=True)
class _Limits:
    agreement: float
    class_dice: float
    error: float  # RMS, as a share of the expected outputs' spread
    rounding: float


def check_expected(
    rows: np.ndarray,
    data: Windows,
    manifest: Manifest,
    model: OnnxModel,
    outputs: tuple[np.ndarray, np.ndarray],
    min_agreement: float | None,
) -> AgainstExpected:
    """Compares `outputs`, the converted and the float model's for `data`, with the user's `rows`."""
    spec, (converted, reference) = manifest.spec, outputs
    expected = read_expected(rows, manifest, reference)
    labels = least_agreement(manifest, len(data), min_agreement), least_class_dice(manifest, min_agreement)
    strict = _Limits(*labels, _FLOAT_LIMIT, _FLOAT_ROUNDING)
    error = max(value_limit(manifest), _FLOAT_LIMIT)
    limits = _Limits(*labels, error, _INT8_ROUNDING if error > _FLOAT_LIMIT else _FLOAT_ROUNDING)
    ours, in_float = (_match(values, reference, expected, spec, limits) for values in (converted, reference))
    result: AgainstExpected = {**ours, "form": expected.form, "float_model": in_float, "cause": None}
    # The float model of a file that came in int8 is only near that file.
    exactly = in_float if manifest.details.get("own_scales") else _match(reference, reference, expected, spec, strict)
    if ours["faults"] and in_float["faults"]:
        result["cause"] = "signal path"
        advice = _signal_path_advice(spec, _better_scaling(rows, data, manifest, model, limits))
        result["faults"] = [
            *ours["faults"],
            f"The float model already differs, so conversion is not at fault. {advice}",
        ]
    elif ours["faults"]:
        result["cause"] = "conversion"
        cure = "--calibrate with signals like these, or " if manifest.precision in INTEGER_TYPES else ""
        cause = f"Only the {manifest.precision} model differs: the float model matches, so the signal path is right."
        result["faults"] = [*ours["faults"], f"{cause} Try {cure}--precision float32, and no --fast."]
    if exactly["faults"] and not in_float["faults"]:
        advice = _signal_path_advice(spec, _better_scaling(rows, data, manifest, model, strict))
        message = f"The float model is near your outputs, but not within rounding. {exactly['faults'][0]}"
        warnings.warn(f"{message} An int8 pipeline would explain that. {advice}", SmolkWarning, stacklevel=3)
    if len(rows) < _FEWEST_FOR_VARIATION or (rows == rows[0]).all():
        message = "--expect has too few different rows to tell this model from a useless one. Give varied windows."
        warnings.warn(message, SmolkWarning, stacklevel=3)
    return result


def _match(
    outputs: np.ndarray, reference: np.ndarray, expected: Expected, spec: SignalSpec, limits: _Limits
) -> ExpectedMatch:
    """Labels alone do not show what was a near tie, so there the float model's `reference` does."""
    spec = expected.spec or spec
    task, faults = task_of(spec), list[str]()
    match: ExpectedMatch = {
        "agreement": None,
        "agreement_by_class": {},
        "rms_error": None,
        "max_abs_error": None,
        "faults": [],
    }
    if expected.results is not None:
        results, shown = shown_results(outputs, spec), dataclasses.replace(spec, returns=None)
        comparison = task.compare(results, expected.results, None, shown)
        match["rms_error"], match["max_abs_error"] = comparison["rms_error"], comparison["max_abs_error"]
        match["agreement"] = comparison["agreement"]
        match["agreement_by_class"] = comparison.get("agreement_by_class", {})
        faults += _error_faults(results, expected.results, relative_errors(comparison), spec, limits)
    if expected.flags is not None:
        flags, near_ties = task.label_flags(task.decide(outputs, spec), spec), task.near_ties(reference, spec)
        equal = flags == expected.flags
        match["agreement"] = float((equal.all(-1) if task.exclusive else equal).mean())
        match["agreement_by_class"] = agreement_by_class(flags, expected.flags, near_ties, task.label_names(spec))
    if match["agreement"] is not None and match["agreement"] < limits.agreement:
        faults.insert(0, f"{match['agreement']:.2%} of the labels equal yours, under {limits.agreement:.2%}.")
    match["faults"] = [*faults, *class_faults(match["agreement_by_class"], limits.class_dice, "your outputs")]
    return match


def _error_faults(
    results: np.ndarray, wanted: np.ndarray, by_value: dict[str, float], spec: SignalSpec, limits: _Limits
) -> Iterator[str]:
    error = float(np.sqrt(np.mean((results - wanted) ** 2)))
    if spec.kind.has_labels and error <= limits.rounding:
        return
    shares = by_value or {"The output": error / max(wanted.std(), 0.1 * np.abs(wanted).mean(), limits.rounding)}
    name = max(shares, key=lambda name: shares[name])
    rows = task_of(spec).arranged(wanted, spec).reshape(-1, task_of(spec).width(spec))
    variation = float(np.sqrt(rows.var(0).mean()))
    varies = len(rows) >= _FEWEST_FOR_VARIATION and np.ptp(rows, axis=0).any()
    if not shares[name] <= limits.error:
        yield f"{name} differs from yours by {shares[name]:.1%} of its spread, RMS, over {limits.error:.0%}."
    elif varies and error > _MAX_SHARE_OF_VARIATION * variation:
        yield f"The output differs from yours by {error:.2g} RMS, and yours vary by only {variation:.2g}."


def _better_scaling(
    rows: np.ndarray, data: Windows, manifest: Manifest, model: OnnxModel, limits: _Limits
) -> str | None:
    """Finds another normalisation under which the float model gives the user's outputs."""
    if manifest.spec.normalisation == "running":  # the windows have been through it already
        return None
    signals, rows = data.spread(_TRIED_WINDOWS).signals, Windows("", rows).spread(_TRIED_WINDOWS).signals
    for name in _OTHER_SCALINGS:
        if name != manifest.spec.normalisation:
            spec = dataclasses.replace(manifest.spec, normalisation=name, mean=(), std=())  # type: ignore[arg-type]
            outputs = np.stack([model.run(model_inputs(window[None], spec)).ravel() for window in signals])
            if not np.isfinite(outputs).all():
                continue
            if not _match(outputs, outputs, read_expected(rows, manifest, outputs), spec, limits)["faults"]:
                return name
    return None


def _signal_path_advice(spec: SignalSpec, better: str | None) -> str:
    scaling = f"The bundle's normalisation is {describe_scaling(spec)}"
    if better:
        return f"{scaling}, and with --normalisation {better} the float model matches. Export it with that."
    band = "no filter" if spec.band_hz is None else "a causal filter of {:g} to {:g} Hz".format(*spec.band_hz)
    return (
        f"Look for the cause in the signal path. {scaling} (--normalisation, or --mean and --std), it has {band} "
        "(--filter), and --channels and --time-axis set its input's order. Check too that the rows are in the "
        "windows' order."
    )
