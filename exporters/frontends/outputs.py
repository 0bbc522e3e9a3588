"""What a model's output means: its task, its names and axes, and whether it holds probabilities or logits.

What the graph makes evident is taken and said. A guess gets a warning, and where no guess is safe the user is asked.
"""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from exporters.assumptions import Assumption, assume
from exporters.graph import TIME, Graph, Node, execute, ops
from tinyml_smolk.errors import InputError, MissingFlagError, warn
from tinyml_smolk.progress import note
from tinyml_smolk.signal.rate_tracker import RATES_BPM
from tinyml_smolk.spec import Returns, SignalSpec
from tinyml_smolk.tasks import TASKS, task_of
from tinyml_smolk.tasks.segmentation import MARKED
from tinyml_smolk.tasks.values import SURELY_A_VALUE

# An output that stays above this on all of the calibration data is too odd to be taken for a logit unasked.
_PERHAPS_A_VALUE = 8.0
_FEWEST_POSITIONS = 8  # a shorter axis of the output is not taken for time unless the task says so
_PROBE_PERIODS = (50, 125)  # in samples: a pulse or a heartbeat at the usual rates
_ALIKE = 0.9  # the correlation of an output that copies its input
_ROUNDING = 1e-3
_MASK_FIELDS, _CLASS_FIELDS = ("smoothing", "settling"), ("thresholds", "returns")


@dataclass(frozen=True)
class _Axes:
    """Of an output that runs along time."""

    length: int
    width: int
    channels_last: bool


class _Evidence:
    """What can be told from the graph's end, and from its outputs for a few made-up windows."""

    def __init__(self, graph: Graph, window: int | None) -> None:
        self.graph, self.window, self.shape = graph, window, graph.output.shape
        self.last: Node = graph.output
        while isinstance(self.last, ops.Move | ops.Requantise | ops.Dequantise):
            self.last = self.last.source

    @cached_property
    def waves(self) -> np.ndarray:
        """Steady pulses of unit deviation."""
        return math.sqrt(2) * np.sin(2 * np.pi * np.arange(self.window or 1) / np.array(_PROBE_PERIODS)[:, None])

    @cached_property
    def outputs(self) -> np.ndarray:
        """For the waves, for silence and for noise. A quantised graph cannot be run here, and gives NaN."""
        if any(node.quant for node in self.graph.nodes):
            return np.full((len(self.waves) + 2, self.graph.output.size), np.nan)
        signal = self.graph.inputs[0]
        along = max((axis for axis, size in enumerate(signal.shape) if size == self.window), default=None)
        rest = 1 if along is None else math.prod(signal.shape[along + 1 :])
        windows = [np.resize(wave.repeat(rest), signal.size) for wave in self.waves]
        windows += [np.zeros(signal.size), np.random.default_rng(0).normal(size=signal.size)]
        inputs = [np.array(windows), *(np.zeros((len(windows), other.size)) for other in self.graph.inputs[1:])]
        with np.errstate(all="ignore"):
            return execute.run(self.graph, [values.astype(np.float32) for values in inputs])

    def sums_to_one(self, axes: _Axes) -> bool:
        """Whether the values at each position are one class's probabilities, or their logarithms."""
        if axes.width < 2:
            return False
        if np.isnan(self.outputs).all():
            return isinstance(self.last, ops.Softmax)
        rows = self.outputs[np.isfinite(self.outputs).all(1)]
        shape = (axes.length, axes.width) if axes.channels_last else (axes.width, axes.length)
        values = rows.reshape(-1, *shape)
        return _normalised(values if axes.channels_last else values.swapaxes(1, 2)) is not None

    @cached_property
    def likeness(self) -> np.ndarray:
        """The output's correlation with each wave. A mask of a steady pulse is steady, so it has little."""
        outputs = self.outputs[: len(self.waves)]
        if outputs.shape != self.waves.shape or not (outputs.std(1) > 0).all():
            return np.zeros(len(self.waves))
        return np.array([np.corrcoef(*pair)[0, 1] for pair in zip(outputs, self.waves, strict=True)])

    def follows_the_wave(self) -> bool:
        """A denoiser gives the pulse back at about its size, and a decoder at least keeps to its rhythm."""
        gains = self.outputs[: len(self.waves)].std(1) / self.waves.std(1)
        gives_it_back = ((self.likeness > _ALIKE) & (gains > 0.7) & (gains < 1.4)).any() and self.likeness.min() > 0.5
        # A transposed convolution is read as one that makes each phase as a channel, at the lower rate.
        ends_by_upsampling = isinstance(self.last, ops.Conv) and self.last.shape[TIME] < 0.75 * self.outputs.shape[1]
        return bool(gives_it_back or (ends_by_upsampling and np.abs(self.likeness).min() > 0.6))


def output_fields(graph: Graph, window: int | None, fields: dict[str, Any]) -> dict[str, Any]:
    """Gives the record's fields that describe the output, for the task that `fields` names."""
    evidence, task = _Evidence(graph, window), fields["task"]
    if task not in TASKS:
        return {}  # the signal record refuses it
    dropped = _without_label_fields(task, fields)
    if TASKS[task].per_sample:
        return dropped | _along_time(evidence, task, fields | dropped)
    size = graph.output.size
    if TASKS[task].tracks_rate:
        if size != len(RATES_BPM):
            raise InputError(
                f"A heart rate model returns the evidence for {len(RATES_BPM)} rates, and this one returns {size}.",
                "For a model that returns the rate itself, give --task regression.",
            )
        return dropped | {"classes": ("heart_rate",)}
    # A single output is a yes or no, which the likeliest of one class could not express.
    task = "multilabel" if TASKS[task].exclusive and size == 1 else task
    names = _names(task, size, fields | dropped)
    return dropped | {"task": task, "classes": names, "output_length": 0, "output_channels_last": False}


def _without_label_fields(task: str, fields: dict[str, Any]) -> dict[str, Any]:
    """A file that was exported as classes or a mask carries fields that a model of values must lose."""
    if TASKS[task].has_labels:
        return {}
    if fields.get("thresholds") or fields.get("smoothing"):
        warn(f"A {TASKS[task].model_noun} gives no labels, so its thresholds and smoothing are left out.")
    numbered = all(name in (f"class {number}", MARKED) for number, name in enumerate(fields.get("classes") or ()))
    return {"thresholds": (), "smoothing": 0, "returns": None} | ({"classes": ()} if numbered else {})


def _names(task: str, count: int, fields: dict[str, Any]) -> tuple[str, ...]:
    noun = TASKS[task].output_noun
    names = tuple(fields.get("classes") or (f"{noun} {number}" for number in range(count)))
    if len(names) != count:
        named = "classes" if TASKS[task].has_labels else "outputs"
        raise InputError(f"{len(names)} {named} are named, and the model returns {count}.", "Correct --classes.")
    return names


def _keeps_pace(length: int, window: int) -> bool:
    """Whether `length` is what strides or upsampling make of the window, rounding either way."""
    stride = max(1, round(window / length))
    return length % window == 0 or length in (window // stride, -(-window // stride))


def _time_axes(shape: tuple[int, ...], window: int, named: int) -> _Axes | None:
    """Time is the longer axis, unless the window's length or the count of names says otherwise."""
    sizes = [size for size in shape if size > 1]
    if len(sizes) == 1:
        return _Axes(sizes[0], 1, False)
    if len(sizes) != 2:
        return None
    readings = (_Axes(sizes[1], sizes[0], False), _Axes(sizes[0], sizes[1], True))
    return max(readings, key=lambda axes: (axes.width == named, axes.length == window, axes.length))


def _along_time(evidence: _Evidence, task: str, fields: dict[str, Any]) -> dict[str, Any]:
    window, kind = evidence.window or 0, TASKS[task]
    axes = _time_axes(evidence.shape, window, len(fields.get("classes") or ())) if window else None
    is_row = len(evidence.shape) == 2 and axes is not None and axes.length < _FEWEST_POSITIONS
    if axes is None or (kind.has_labels and (is_row or not _keeps_pace(axes.length, window))):
        raise InputError(
            f"The model returns {evidence.shape} for {window} samples, and a {kind.model_noun} needs a value for each "
            "sample, or for every n-th.",
            "Give --task classification, multilabel or regression, or pad the model so that it keeps its length.",
        )
    if not _keeps_pace(axes.length, window):
        warn(f"The {axes.length} output samples are taken to be spread evenly over the window's {window}.")
    if kind.has_labels:
        task = "segmentation" if axes.width == 1 else "delineation"
        if TASKS[task] is not kind:
            note(f"The model returns {axes.width} {'classes' if axes.width > 1 else 'value'} a sample: task {task}.")
        if axes.width > 1 and isinstance(evidence.last, ops.Logistic):
            warn("The outputs are separate sigmoids, and the likeliest always wins. --task signal keeps them apart.")
    found = {
        "task": task,
        "output_length": 0 if axes.length == window else axes.length,
        "output_channels_last": axes.channels_last,
    }
    return found | ({"classes": _names(task, axes.width, fields)} if TASKS[task].output_noun else {})


def find_task(graph: Graph, window: int | None, fields: dict[str, Any], picks_class: bool) -> Assumption:
    """Tells the task from the graph's end. `window` is None for a model that takes no signal."""
    evidence, shape = _Evidence(graph, window), graph.output.shape
    if picks_class:
        along_time = window and sum(size > 1 for size in shape) > 1
        return assume("task", "delineation" if along_time else "classification", "evidence", "it picks a class")
    axes = _time_axes(shape, window, len(fields.get("classes") or ())) if window else None
    if window is None or math.prod(shape) == 1:
        return _window_task(evidence, fields)
    if axes and axes.length == window:
        return _sample_task(evidence, axes, fields)
    if len(shape) <= 2 or (axes and axes.width == 1 and axes.length < _FEWEST_POSITIONS):
        return _window_task(evidence, fields)
    if axes and axes.width == 1 and evidence.sums_to_one(_Axes(1, axes.length, True)):
        return _window_task(evidence, fields)
    if axes and axes.length >= _FEWEST_POSITIONS and _keeps_pace(axes.length, window):
        return _sample_task(evidence, axes, fields)
    raise MissingFlagError(
        f"The model returns {shape}, which is neither a row of values nor in step with its {window} samples.",
        "Give --task multilabel for labels, or --task regression for values.",
        "--task",
    )


def _window_task(evidence: _Evidence, fields: dict[str, Any]) -> Assumption:
    size = evidence.graph.output.size
    if isinstance(evidence.last, ops.Logistic):
        return _taken("multilabel", "it ends in a sigmoid")
    if size > 1 and (isinstance(evidence.last, ops.Softmax) or evidence.sums_to_one(_Axes(1, size, True))):
        return _taken("classification", "it ends in a softmax")
    if any(fields.get(name) for name in _CLASS_FIELDS):
        return _taken("classification", "only classes have thresholds and logits")
    if evidence.window is None:
        return _taken("regression", "it ends in neither a softmax nor a sigmoid")
    if _stay_above(evidence.outputs, SURELY_A_VALUE):
        typical = ", ".join(f"{value:.3g}" for value in np.median(evidence.outputs, 0)[:4])
        return _taken("regression", f"it returns about {typical} whatever it is given, as no logit would")
    warn(
        "The model ends in neither a softmax nor a sigmoid, so its outputs could be logits or values. They are TAKEN "
        "AS CLASSES. If they are values, such as a heart rate, give --task regression; --task classification "
        "confirms the guess."
    )
    return assume("task", "classification", "default", "its outputs could be logits or values")


def _sample_task(evidence: _Evidence, axes: _Axes, fields: dict[str, Any]) -> Assumption:
    if evidence.sums_to_one(axes):
        return _taken("delineation", f"it ends in a softmax over {axes.width} classes at each position")
    if axes.width > 1:
        raise MissingFlagError(
            f"The model returns {evidence.shape}: {axes.width} channels along time, which could be classes or signals.",
            "Give --task segmentation for a class at each sample, or --task signal.",
            "--task",
        )
    if isinstance(evidence.last, ops.Logistic | ops.Softmax):
        if evidence.likeness.min() > _ALIKE:
            warn("The output copies the input's waves, as an autoencoder's does. If it is no mask, give --task signal.")
            return assume("task", "segmentation", "default", "it ends in a probability, yet copies its input's waves")
        return _taken("segmentation", "it ends in a probability at each position")
    if any(fields.get(name) for name in (*_MASK_FIELDS, *_CLASS_FIELDS)):
        return _taken("segmentation", "the options given are a mask's")
    if isinstance(evidence.last, ops.Tanh) or _stay_above(np.median(evidence.outputs, 1)[:, None], SURELY_A_VALUE):
        return _taken("signal", "its values are neither probabilities nor logits, so it is no mask")
    if evidence.follows_the_wave():
        return _taken("signal", "its output follows the waves of its input, so it is no mask")
    if axes.length != evidence.window:
        raise MissingFlagError(
            f"The model returns {evidence.shape}, which could be a mask's logits or a signal.",
            "Give --task segmentation or --task signal.",
            "--task",
        )
    warn(
        "The model does not end in a sigmoid, so its output could be a mask's logits or a signal. It is TAKEN AS A "
        "MASK. If it is no mask, as a denoiser's is not, give --task signal; --task segmentation confirms the guess."
    )
    return assume("task", "segmentation", "default", "its output could be a mask's logits or a signal")


def _taken(task: str, reason: str) -> Assumption:
    note(f"Taking the task to be {task}, since {reason}; --task sets another.")
    return assume("task", task, "evidence", reason)


def _stay_above(outputs: np.ndarray, bound: float) -> bool:
    """Whether no output is ever negative, and one of them is never under `bound`."""
    return bool(outputs.min() >= 0 and outputs.min(0).max() >= bound)


def _normalised(values: np.ndarray) -> Returns | None:
    """How the last axis holds one class's probabilities, if it does."""
    if values.size and values.min() >= 0 and np.allclose(values.sum(-1), 1, atol=20 * _ROUNDING):
        return "probabilities"
    if values.size and values.max() <= _ROUNDING and np.allclose(np.exp(values).sum(-1), 1, atol=20 * _ROUNDING):
        return "log_probabilities"
    return None


def with_returns(
    spec: SignalSpec, graph: Graph, outputs: np.ndarray, stored: SignalSpec | None, task_guessed: bool
) -> SignalSpec:
    """Says in the record whether these `outputs`, for the calibration data, are logits or log-probabilities.

    `stored` is the record that the model's file carried. Its thresholds keep the meaning that they had.
    """
    kind = spec.kind
    if not kind.has_labels or spec.returns or (stored and stored.thresholds and stored.thresholds == spec.thresholds):
        return spec
    if task_guessed and not kind.per_sample and not spec.thresholds and _stay_above(outputs, _PERHAPS_A_VALUE):
        raise InputError(
            f"The model returns {outputs.min():.3g} to {outputs.max():.3g}, which looks more like values than logits.",
            "Give --task regression for values, or --task classification if they are logits after all.",
        )
    returns = _returns(spec, _Evidence(graph, spec.window).last, outputs)
    if returns == "probabilities":
        return spec
    what = returns.replace("_", "-")
    note(f"The model returns {what}. Results are shown as probabilities, and --threshold is one.")
    if spec.thresholds and not any(spec.thresholds):
        warn("A threshold is a probability, and all are over 0. It is taken to mean a logit of 0, which is 0.5.")
        spec = dataclasses.replace(spec, thresholds=(0.5,) * len(spec.thresholds))
    return dataclasses.replace(spec, returns=returns)


def _returns(spec: SignalSpec, last: Node, outputs: np.ndarray) -> Returns:
    if spec.kind.exclusive and (found := _normalised(task_of(spec).arranged(outputs, spec))):
        return found
    if isinstance(last, ops.Log) and outputs.max() <= _ROUNDING:
        return "log_probabilities"
    if not -_ROUNDING <= outputs.min() <= outputs.max() <= 1 + _ROUNDING:
        return "logits"
    is_unbounded = isinstance(last, ops.Conv) and last.activation == "none"
    if is_unbounded and spec.kind.exclusive:
        return "logits"
    if is_unbounded:
        warn("The outputs lie within 0 to 1, so they are taken as probabilities. If not, give --returns logits.")
    return "probabilities"
