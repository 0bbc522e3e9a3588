"""Holds an export to the user's own model, which runs in its own framework."""

import tempfile
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from exporters.backends.tflite.interpreter import MicroRunner
from exporters.bundle import CHECKPOINT_FILE, ORIGINAL_FILE, SOURCE_FILE, Bundle, Port, Precision
from exporters.checks.frameworks import open_runner
from exporters.checks.frameworks.base import Layer, Runner, Tensors, leading_to
from exporters.checks.quantisation_error import ERROR_LIMITS, MIN_AGREEMENT, relative_error
from exporters.frontends.onnx import editing
from exporters.frontends.origin import Origin
from exporters.frontends.tflite.file import decode
from exporters.frontends.tflite.schema import unpack
from exporters.graph.execute import Inputs
from exporters.quiet import quietly
from exporters.results import SourceFigures
from tinyml_smolk.errors import SmolkError, SmolkWarning, first_line
from tinyml_smolk.models.onnx_model import open_session, read_onnx
from tinyml_smolk.progress import note
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of

FLOAT_TOLERANCE = 1e-4  # of the largest output, or of 1 if that is more
# A model may amplify rounding, so a window is also allowed a few times what a change in its inputs' last bits does.
# PyTorch is held to the tolerance alone.
_LAST_BITS, _AMPLIFIED_ROUNDING = 1e-6, 4


@dataclass(frozen=True)
class SourceCheck:
    """How model.onnx compares with the user's own model."""

    runner: str | None = None  # None if nothing could run it
    error: float | None = None
    failure: str | None = None  # says how the two differ, if that is by more than rounding
    precision: Precision = "float32"  # the original's
    int8_outputs: np.ndarray | None = None  # an int8 original's own, with a row for each window

    def figures(self) -> SourceFigures:
        pytorch_error = self.error if self.runner == "PyTorch" else None
        return {"source_runner": self.runner, "source_error": self.error, "pytorch_error": pytorch_error}

    def agreement(self, outputs: np.ndarray, spec: SignalSpec) -> float | None:
        """Returns the share of an int8 original's labels that the converted `outputs` keep, and warns if it is low."""
        if self.int8_outputs is None:
            return None
        share = task_of(spec).compare(outputs, self.int8_outputs, None, spec)["agreement"]
        if share is not None and share < MIN_AGREEMENT:
            _warn(f"The bundle rounds otherwise than the int8 file, and gives {share:.1%} of that file's labels.")
        return share


def check_source(origin: Origin, module: Any, model: onnx.ModelProto, inputs: Inputs) -> SourceCheck:
    """Runs the original and `model` on the same windows. If the original cannot be run, it warns."""
    note("Running the original model")
    with tempfile.TemporaryDirectory() as scratch:
        try:
            with quietly():
                return _Pair(open_runner(origin, module, Path(scratch)), origin, model).check(inputs)
        except Exception as error:  # each framework raises its own kinds
            return _not_run(error.cause.rstrip(".") if isinstance(error, SmolkError) else first_line(error))


def check_bundled_source(bundle: Bundle, inputs: Inputs) -> SourceCheck:
    """Repeats `check_source` from what a bundle keeps of the original."""
    files, details, model = bundle.manifest.checksums, bundle.manifest.details, read_onnx(bundle.onnx_path)
    ports = tuple(port.name for port in model.graph.input)
    if SOURCE_FILE in files:
        origin = Origin(**details["origin"], content=(bundle.path / SOURCE_FILE).read_bytes())
        return check_source(origin, None, model, inputs)
    if CHECKPOINT_FILE in files:
        from tinyml_smolk.models.checkpoints import load_model

        return check_source(
            Origin(ports, ("output",)), load_model(bundle.path / CHECKPOINT_FILE).network, model, inputs
        )
    if details["pytorch_error"] is not None:
        note("A module is code, which a bundle does not keep. Its difference from model.onnx is the export's figure.")
        return SourceCheck("PyTorch", details["pytorch_error"])
    if ORIGINAL_FILE in files:
        origin = Origin(ports, ("output",), "tflite", (bundle.path / ORIGINAL_FILE).read_bytes())
        return check_source(origin, None, model, inputs)
    return _not_run("the bundle is from a release that kept no copy of it")


def _not_run(reason: str) -> SourceCheck:
    _warn(
        f"The original model was not run ({reason}), so nothing shows that model.onnx computes the same. "
        "`smolk parity --expect` compares the bundle with outputs of your own."
    )
    return SourceCheck()


def _warn(message: str) -> None:
    warnings.warn(message, SmolkWarning, stacklevel=5)


class _Pair:
    """The original and model.onnx, side by side."""

    def __init__(self, runner: Runner, origin: Origin, model: onnx.ModelProto) -> None:
        self._runner, self._origin, self._model = runner, origin, model
        self._output = model.graph.output[0].name
        # Where model.onnx joins several inputs into one, its first nodes take them apart again.
        self._asked = [self._output, *(name for name in origin.inputs if name in editing.makers(model))]
        self._session = open_session(editing.exposing(model, self._asked))

    def check(self, inputs: Inputs) -> SourceCheck:
        runner, windows = self._runner, [self._representable(window) for window in zip(*inputs, strict=True)]
        ours, theirs = self._run_all(windows)
        errors = np.abs(ours - theirs).max(axis=1)
        worst = next(self._beyond_rounding(windows, ours, theirs), None)
        failure = None
        if worst is not None:
            layer = self._first_differing_layer(windows[worst])
            failure = f"model.onnx differs from {runner.name} on the original by {errors.max():.2g}, beyond rounding."
            failure += f" The first layer that differs is {layer}." if layer else ""
        # The labels of an int8 file include what it makes of values outside its input's range.
        int8_outputs = self._run_all(list(zip(*inputs, strict=True)))[1] if runner.precision == "int8" else None
        return SourceCheck(runner.name, float(errors.max()), failure, runner.precision, int8_outputs)

    def _representable(self, window: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        """Rounds a window as an integer input of the original does, so that both models get the same values."""
        for encoding in (port.encoding for port in self._runner.inputs if port.encoding.is_integer):
            window = [encoding.decode(encoding.encode(values)).astype(np.float32) for values in window]
        return window

    def _feed(self, window: Sequence[np.ndarray]) -> Tensors:
        return {
            port.name: values.reshape([size if isinstance(size, int) else 1 for size in port.shape])
            for port, values in zip(self._session.get_inputs(), window, strict=True)
        }

    def _run_all(self, windows: Sequence[Sequence[np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        """Returns our outputs and the original's, with a row for each window."""
        ours, theirs = zip(*map(self._run, windows), strict=True)
        return _finite(np.stack(ours)), _finite(np.stack(theirs))

    def _run(self, window: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        values = self._feed(window)
        values |= zip(self._asked, self._session.run(self._asked, values), strict=True)
        ours, results = values[self._output], self._runner.outputs(self._taken_by_original(values))
        kept = list(results.values()) if len(results) == 1 else [results[name] for name in self._origin.outputs]
        if len(kept) == 1 and kept[0].dtype.kind in "iu" and kept[0].size < ours.size:
            return ours.ravel(), _scores_for(kept[0], ours).ravel()
        theirs = np.concatenate([output.ravel() for output in kept])
        # An output of another size differs everywhere.
        return ours.ravel(), theirs if theirs.size == ours.size else np.full(ours.size, np.inf)

    def _taken_by_original(self, values: Tensors) -> Tensors:
        return {name: values[name] for name in self._origin.inputs}

    def _beyond_rounding(
        self, windows: Sequence[Sequence[np.ndarray]], ours: np.ndarray, theirs: np.ndarray
    ) -> Iterator[int]:
        """Yields the numbers of the windows that differ, the worst first."""
        errors = np.abs(ours - theirs).max(axis=1)
        if self._close(ours, theirs):
            return
        if self._runner.precision != "float32" or self._runner.name == "PyTorch":
            yield int(errors.argmax())
            return
        random, tolerance = np.random.default_rng(0), _float_tolerance(ours)
        for number in np.argsort(-errors)[: np.count_nonzero(errors > tolerance)]:
            window = windows[number]
            changes = [values * random.choice([-_LAST_BITS, _LAST_BITS], values.shape) for values in window]
            nudged = [
                [(x + sign * dx).astype(np.float32) for x, dx in zip(window, changes, strict=True)] for sign in (1, -1)
            ]
            amplified = np.abs(self._run_all(nudged)[0] - ours[number]).max()
            if errors[number] > tolerance + _AMPLIFIED_ROUNDING * amplified:
                yield int(number)

    def _close(self, ours: np.ndarray, theirs: np.ndarray) -> bool:
        """An original that rounds every layer is held to the same RMS error as a conversion to its precision is."""
        errors = ours - theirs
        if self._runner.precision == "float32":
            return bool(np.abs(errors).max() <= _float_tolerance(ours))
        error = relative_error(ours.size, ours.sum(), np.sum(ours**2), np.sum(errors**2))
        return error <= ERROR_LIMITS[self._runner.precision]

    def _first_differing_layer(self, window: Sequence[np.ndarray]) -> str | None:
        """Goes back from the output, through the layers whose values model.onnx does not compute anywhere.

        Values are matched and not names, so a layer that the translation dropped is found too.
        """
        try:
            ours = editing.trace(self._model, self._feed(window))
            given = self._taken_by_original(ours)
            layers = self._runner.layers(given, self._origin.outputs)
            other = self._runner.layers({name: 1 - 2 * x for name, x in given.items()}, self._origin.outputs)
        except Exception:  # the difference stands, even if a framework does not show its layers
            return None
        computed = [_finite(ours[name]).ravel() for name in editing.varying(self._model) & ours.keys()]
        ends = layers.keys() - {key for layer in layers.values() for key in layer.reads}
        differing = {
            key: layer
            for key, layer in layers.items()
            if (key in ends or not _is_constant(layer, other.get(key))) and not self._is_among(layer, computed)
        }
        return next((layer.name for layer in leading_to(list(ends), differing).values()), None)

    def _is_among(self, layer: Layer, computed: list[np.ndarray]) -> bool:
        theirs = _finite(layer.values).ravel()
        return any(ours.size == theirs.size and self._close(ours, theirs) for ours in computed)


def _is_constant(layer: Layer, for_another_window: Layer | None) -> bool:
    return for_another_window is not None and np.array_equal(layer.values, for_another_window.values)


def _float_tolerance(outputs: np.ndarray) -> float:
    return FLOAT_TOLERANCE * max(1.0, float(np.abs(outputs).max()))


def _finite(values: np.ndarray) -> np.ndarray:
    """Turns NaN and infinities into huge numbers, so that each equals only itself and the error is valid JSON."""
    largest = float(np.finfo(np.float32).max)
    return np.nan_to_num(values.astype(np.float64), nan=largest / 2, posinf=largest, neginf=-largest)


def _scores_for(labels: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Stands in for an original that shows only its labels: our scores, with each label's raised to the highest."""
    axis = max(axis for axis, size in enumerate(scores.shape) if size * labels.size == scores.size)
    highest, raised = scores.max(axis, keepdims=True), scores.copy()
    np.put_along_axis(raised, labels.reshape(highest.shape).astype(np.int64), highest, axis)
    return raised


def differing_windows(original: bytes, tflite: bytes, port: Port, windows: np.ndarray) -> int:
    """Counts the windows whose bytes differ from those of `original`, an int8 file that is cut to its int8 output."""
    theirs, ours = MicroRunner(original), MicroRunner(tflite)
    taken, count = decode(unpack(original))[0].inputs[0].dtype, 0
    for window in windows:
        encoded = given = port.encode(window)
        if taken == "float32":
            given = port.decode(encoded)
        elif taken == "uint8":
            given = (encoded.astype(np.int16) + 128).astype(np.uint8)
        count += theirs.run([given]).tobytes() != ours.run([encoded]).tobytes()
    return count
