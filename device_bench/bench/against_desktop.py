"""Holds each step that a board took against the desktop's: preparation, model and decision."""

from dataclasses import dataclass

import numpy as np

from device_bench.bench.tolerance import is_close_enough
from device_bench.board import WindowRun
from exporters.backends.tflite.interpreter import INTERPRETER, MicroRunner
from exporters.bundle import INTEGER_TYPES, Bundle, Port
from tinyml_smolk.progress import track
from tinyml_smolk.signal.preparation import model_inputs
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import decide, task_of

# Shares of the input's largest value; float16 has an 11-bit mantissa. An integer may also round the other way.
INPUT_TOLERANCE = {"int8": 0.0, "int16": 1e-4, "float32": 1e-4, "float16": 1e-3}
# A probability this near its threshold may fall either way in float32.
TIE = 1e-5


@dataclass(frozen=True)
class Checks:
    bit_exact: bool
    desktop_error: float  # the largest difference from the desktop interpreter
    failures: list[str]


def check_runs(bundle: Bundle, windows: np.ndarray, runs: list[WindowRun], first_again: WindowRun) -> Checks:
    """The model is given the board's own inputs, so that a rounding tie in preparation cannot hide or fake a fault."""
    manifest = bundle.manifest

    def on_desktop(runner: MicroRunner) -> np.ndarray:
        outputs = []
        for run in track(runs, f"Checking against {INTERPRETER}", len(runs)):
            inputs = [value.astype(port.dtype) for value, port in zip(run.inputs, manifest.inputs, strict=True)]
            outputs.append(manifest.output.decode(runner.run(inputs)).ravel())
        return np.stack(outputs)

    expected = on_desktop(MicroRunner(bundle.tflite_path.read_bytes()))
    found = np.stack([manifest.output.decode(run.output).ravel() for run in runs])
    inexact, error = int((found != expected).any(1).sum()), float(np.abs(found - expected).max())
    pairs = zip(windows, runs, strict=True)
    unprepared = sum(not is_prepared(window, run, manifest.inputs, manifest.spec) for window, run in pairs)
    undecided = sum(not is_decided(run, manifest.output, manifest.spec) for run in runs)

    failures = []
    if unprepared:
        failures.append(f"The board prepared {unprepared} of {len(runs)} windows differently from the desktop.")
    if not is_close_enough(bundle, found, expected, on_desktop):
        where = f"in {inexact} of {len(runs)} windows"
        failures.append(f"The output differs from {INTERPRETER}'s {where}, by up to {error:.2g}.")
    if undecided:
        failures.append(f"The board's predictions do not follow from its output in {undecided} of {len(runs)} windows.")
    if first_again.output.tobytes() != runs[0].output.tobytes():
        failures.append("The same window gave two different outputs.")
    return Checks(not inexact, error, failures)


def _size(outputs: np.ndarray) -> float:
    """What tolerances are shares of: 1 for probabilities, more for logits."""
    return max(1.0, float(np.abs(outputs).max()))


def is_prepared(window: np.ndarray, run: WindowRun, ports: tuple[Port, ...], spec: SignalSpec) -> bool:
    for port, values, found in zip(ports, model_inputs(window[None], spec), run.inputs, strict=True):
        expected = port.encode(values).astype(np.float64)
        largest = max(np.abs(expected).max(), 1e-6)  # a flat window's spectrum is only rounding noise
        rounding = 1 if port.dtype in INTEGER_TYPES else 0
        allowed = rounding + INPUT_TOLERANCE[found.dtype.name] * largest
        if not np.abs(found - expected).max() <= allowed:
            return False
    return True


def is_decided(run: WindowRun, output: Port, spec: SignalSpec) -> bool:
    probabilities = output.decode(run.output).reshape(1, -1)
    differs = decide(probabilities, spec)[0] != run.predictions
    compared = task_of(spec).thresholded(probabilities, spec)
    if compared is not None:
        differs = differs & (
            np.abs(compared[0] - np.array(task_of(spec).thresholds(spec))) > TIE * _size(probabilities)
        )
    return not np.any(differs)
