"""Drives step.tflite in the desktop interpreter as core/step.c does, and holds it against model.tflite."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from exporters.backends.streaming.form import StreamingForm
from exporters.backends.streaming.hopping import HopForm
from exporters.backends.tflite.interpreter import MicroRunner
from exporters.bundle import INTEGER_TYPES, Manifest
from tinyml_smolk.errors import CheckError
from tinyml_smolk.models.receptive_field import stitched
from tinyml_smolk.signal.input_layout import by_channel, in_model_order
from tinyml_smolk.spec import SignalSpec

_FLOAT_TOLERANCE = 1e-5
_CHECKED_HOPS = 8


class StepRunner:
    """Runs the streaming form on encoded samples `(channels, time)`, and gives one encoded output for each."""

    def __init__(self, form: StreamingForm, content: bytes, interleave: int = 1) -> None:
        self._form, self._runner, self._interleave = form, MicroRunner(content), interleave

    def window(self, samples: np.ndarray) -> np.ndarray:
        return self._run(samples, self._form.tables.window_rows)

    def stream(self, samples: np.ndarray) -> np.ndarray:
        rows, steps = self._form.tables.stream_rows, math.ceil((samples.shape[1] + self._form.lag) / self._form.step)
        return self._run(samples, (rows[min(step, len(rows) - 1)] for step in range(steps)))

    def _run(self, samples: np.ndarray, rows: Iterable[int]) -> np.ndarray:
        form, histories, outputs = self._form, list(self._form.tables.empty_histories), []
        padded = np.pad(samples, ((0, 0), (0, form.lag + form.step)), constant_values=form.graph.inputs[0].zero_point)
        for number, row in enumerate(rows):
            chunk = in_model_order(padded[:, number * form.step : (number + 1) * form.step], self._interleave)
            output, *histories = self._runner.run_all([chunk, *histories, *form.tables.rows[row]])
            outputs.append(output.ravel())
        return np.concatenate(outputs)[form.lag : form.lag + samples.shape[1]]


def check_streaming(
    form: StreamingForm | HopForm, step: bytes, whole: bytes, manifest: Manifest, windows: np.ndarray
) -> None:
    """Stops the export unless the steps give the whole model's output, for single windows and for them as a stream."""
    if isinstance(form, HopForm):
        _check_hops(form, step, whole, manifest, windows)
        return
    spec, port = manifest.spec, manifest.inputs[0]
    stepper, runner = StepRunner(form, step, spec.interleave), MicroRunner(whole)

    def whole_windows(encoded: np.ndarray) -> np.ndarray:
        return np.stack([runner.run([window]).ravel() for window in in_model_order(encoded, spec.interleave)])

    encoded = by_channel(np.stack([port.encode(window) for window in windows]), spec)
    stream = np.concatenate(encoded[:3], axis=1)
    known = stream.shape[1] - form.receptive_field.ahead  # later outputs depend on what follows the stream
    pairs = [
        (np.stack([stepper.window(window) for window in encoded]), whole_windows(encoded)),
        (stepper.stream(stream)[:known], stitched(whole_windows, stream, spec.window, form.receptive_field)[:known]),
    ]
    for found, expected in pairs:
        _require_equal(found, expected, manifest)


def run_hops(form: HopForm, step: bytes, signal: np.ndarray, spec: SignalSpec) -> np.ndarray:
    """Steps through encoded samples `(channels, time)`, and gives the encoded result of each whole window."""
    runner, histories, results = MicroRunner(step), list(form.tables.empty_histories), []
    lead = -spec.window % form.step  # so that a step ends where the first window does
    padded = np.pad(signal, ((0, 0), (lead, 0)), constant_values=form.graph.inputs[0].zero_point)
    for end in range(form.step, padded.shape[1] + 1, form.step):
        chunk = in_model_order(padded[:, end - form.step : end], spec.interleave)
        result, *histories = runner.run_all([chunk, *histories])
        if end - lead >= spec.window:
            results.append(result.ravel())
    return np.stack(results)


def _check_hops(form: HopForm, step: bytes, whole: bytes, manifest: Manifest, windows: np.ndarray) -> None:
    """Stops the export unless a run of hops gives the whole model's output for each window on the way."""
    spec, runner = manifest.spec, MicroRunner(whole)
    encoded = by_channel(np.stack([manifest.inputs[0].encode(window) for window in windows]), spec)
    signal = np.concatenate(encoded, axis=1)[:, : spec.window + _CHECKED_HOPS * form.step]
    overlapping = sliding_window_view(signal, spec.window, axis=1)[:, :: form.step].swapaxes(0, 1)
    expected = np.stack([runner.run([window]).ravel() for window in in_model_order(overlapping, spec.interleave)])
    _require_equal(run_hops(form, step, signal, spec), expected, manifest)


def _require_equal(found: np.ndarray, expected: np.ndarray, manifest: Manifest) -> None:
    is_integer = manifest.output.dtype in INTEGER_TYPES
    allowed = 0 if is_integer else _FLOAT_TOLERANCE * max(1.0, float(np.abs(expected).max()))
    if not np.abs(found.astype(float) - expected).max() <= allowed:
        raise CheckError("The streaming form changed the output.", "This is a fault of the exporter; please report it.")
