"""Works out along which axis of its input a model takes time, from what its layers slide or step along."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import onnx

from exporters.assumptions import Assumption, assume
from exporters.frontends.onnx.editing import Values, attribute
from exporters.graph import Shape
from tinyml_smolk.errors import InputError, MissingFlagError

_SLIDING = ("Conv", "ConvTranspose", "MaxPool", "AveragePool", "LpPool")
_RESHAPING = ("Reshape", "Flatten", "Squeeze", "Unsqueeze")
_RECURRENT = ("LSTM", "GRU", "RNN")
_PICKING = ("Gather", "Slice", "Split")
_SHORTEST_WINDOW = 16  # a shorter axis beside a longer one is as likely to hold leads
_CLEARLY_LONGER = 4
_LONGEST = "by far the longest"
_MOST_STEP_VALUES = 99  # a recurrent layer that takes more at each of a few steps may be stepping over leads
_MOST_FLAT_CHANNELS = 16  # a flat vector that is cut into more is one signal in patches


class Axis(NamedTuple):
    """A run of the input's values. A flat vector can hold axes that its shape does not show."""

    length: int
    stride: int

    def lies_in(self, whole: "Axis") -> bool:
        """A model may cut time into patches before it works along it."""
        return whole.stride <= self.stride and self.stride * self.length <= whole.stride * whole.length


@dataclass(frozen=True)
class Told:
    """What the user, or the file's own signal record, says."""

    time_axis: int | None = None
    window: int | None = None
    channels: int | None = None
    interleave: int | None = None


@dataclass(frozen=True)
class Reading:
    shape: Shape
    time: Axis
    reason: str = ""  # empty where there was nothing to choose
    slid_along: bool = False

    @property
    def channels(self) -> int:
        return math.prod(self.shape) // self.time.length

    def assumption(self, channels_named: bool) -> Assumption:
        """Says why this axis is time. As for --time-axis, a flat input's is 1 with channels side by side, else 2."""
        axes = _axes(self.shape)
        axis = axes.index(self.time) if self.time in axes else 1 if self.time.stride > 1 else 2
        if self.slid_along:
            return assume("time_axis", axis, "evidence", "the model's layers work along it")
        if self.reason == _LONGEST:
            return assume("time_axis", axis, "default", "no layer works along an axis, and this is by far the longest")
        if self.channels > 1:
            return assume("time_axis", axis, "evidence", "it has the window's length")
        if len(self.shape) > 2 or channels_named:
            return assume("time_axis", axis, "evidence", "the input has no other")
        reason = "the flat input is taken as one signal, unless --channels names several"
        return assume("time_axis", axis, "default", reason)

    def __str__(self) -> str:
        axes = _axes(self.shape)
        order = "one channel after another" if self.time.stride == 1 else "the channels side by side"
        where = f"time is axis {axes.index(self.time)}" if self.time in axes else f"it is flat, with {order}"
        why = f", {self.reason}" if self.reason else ""
        return f"{self.shape} as {self.channels} x {self.time.length} samples: {where}{why}"


Labels = list[Axis | None]  # for each axis of a tensor, the input's axis that it runs along


def _axes(shape: Shape) -> Labels:
    return [Axis(size, math.prod(shape[axis + 1 :])) if size > 1 else None for axis, size in enumerate(shape)]


def read_input(model: onnx.ModelProto, name: str, values: Values, told: Told) -> Reading:
    shape = values[name].shape
    axes, labels = list(filter(None, _axes(shape))), _followed(model, name, values)
    stepped = _stepped_along(model, labels) | _unrolled_along(model, labels)
    slid = _slid_along(model, labels, values) | stepped
    if not axes:
        raise InputError(f"The input {name} is a single value, not a signal.", "Give --tensor.")
    if len(axes) == 1:
        return _flat(shape, axes[0], slid, told)
    slid = {axis for axis in axes for part in slid if part.lies_in(axis)}
    if told.time_axis is not None:
        time = _axes(shape)[told.time_axis] if -len(shape) <= told.time_axis < len(shape) else None
        if time is None or told.window not in (None, time.length):
            raise _ask(shape, axes, f"Axis {told.time_axis} of the input {shape} cannot be time", told)
        return Reading(shape, time, "as --time-axis says", time in slid)
    evident = _evident([axis for axis in axes if axis in slid], axes) or _recurrent_time(stepped, axes)
    if told.window is not None:
        fitting = [axis for axis in axes if axis.length == told.window]
        fitting = [axis for axis in fitting if axis.stride == told.interleave] or fitting
        # A window that goes against the graph would normalise across the channels.
        likely = evident or (None if slid else _clearly_longest(axes))
        if not fitting or (likely and likely not in fitting):
            seen = f", and its layers work along {likely.length} samples" if likely else ""
            cause = f"A window of {told.window} does not suit the input {shape}{seen}"
            raise _ask(shape, [likely] if likely else axes, cause, told)
        if len(fitting) == 1 and not evident:
            return Reading(shape, fitting[0], "which has the window's length", fitting[0] in slid)
    if evident:
        return Reading(shape, evident, "along which its layers work", True)
    if not slid and (longest := _clearly_longest(axes)):
        return Reading(shape, longest, _LONGEST)
    raise _ask(shape, axes, f"The input is shaped {shape}, and the graph does not show which axis is time", told)


def _clearly_longest(axes: list[Axis], factor: float = _CLEARLY_LONGER) -> Axis | None:
    *others, longest = sorted(axes)
    return longest if all(longest.length >= factor * axis.length for axis in others) else None


def _evident(slid: list[Axis], axes: list[Axis]) -> Axis | None:
    """Layers that slide over an image of channels by samples slide along both."""
    time = _clearly_longest(slid, 2) if slid else None
    longest = max(axes).length
    if time and time.length < longest and (time.length < _SHORTEST_WINDOW or _CLEARLY_LONGER * time.length <= longest):
        return None
    return time


def _recurrent_time(stepped: set[Axis], axes: list[Axis]) -> Axis | None:
    """Gives the one axis that recurrent layers step along, however short, unless each step takes a whole signal."""
    times = [axis for axis in axes if any(part.lies_in(axis) for part in stepped)]
    if len(times) != 1:
        return None
    longest = max(axes).length
    return None if longest > _MOST_STEP_VALUES and longest >= _CLEARLY_LONGER * times[0].length else times[0]


def _ask(shape: Shape, axes: list[Axis], cause: str, told: Told) -> InputError:
    size, places = math.prod(shape), _axes(shape)
    choices = (
        f"--time-axis {places.index(axis)} for {size // axis.length} channels of {axis.length} samples"
        for axis in sorted(axes, reverse=True)
    )
    start = "Give" if told.window is None else "Leave out --window, and give"
    cure = f"{start} {', or '.join(choices)}. If the input is no signal, give --tensor."
    if told.time_axis is not None:
        return InputError(f"{cause}.", cure)
    return MissingFlagError(f"{cause}.", cure, "--time-axis", stand_in=places.index(max(axes)))


def _flat(shape: Shape, whole: Axis, slid: set[Axis], told: Told) -> Reading:
    """One signal, unless the model's first layers or the user cut it into channels."""
    size = whole.length
    length = told.window or (size // told.channels if told.channels and size % told.channels == 0 else None)
    parts = [axis for axis in slid if axis != whole and axis.stride in (1, size // axis.length)]
    if length is None and parts and whole not in slid and len(shape) <= 2:
        part = max(parts)
        if size // part.length <= min(_MOST_FLAT_CHANNELS, part.length // _CLEARLY_LONGER):
            return Reading(shape, part, "as the model reshapes it (--window sets another length)", True)
    if length in (None, size):
        return Reading(shape, whole, slid_along=bool(slid))
    assert length is not None
    if length < 2 or size % length or whole in slid:
        raise InputError(
            f"The model takes one signal of {size} samples, as {shape}.", "Leave out --window and --channels."
        )
    strides = {1: size // length, 2: 1}
    if part_told := next((axis for axis in parts if axis.length == length), None):
        return Reading(shape, part_told, "as the model reshapes it", True)
    if stride := strides.get(told.time_axis or 0, told.interleave):
        return Reading(shape, Axis(length, stride))
    raise MissingFlagError(
        f"The input is a flat vector, which could hold {size // length} channels in either order.",
        "Give --time-axis 1 if it is (batch, time, channels) flattened, or 2 if it is (batch, channels, time).",
        "--time-axis",
        stand_in=1,
    )


def _followed(model: onnx.ModelProto, name: str, values: Values) -> dict[str, Labels]:
    """Follows each of the input's axes through the graph, as far as a recurrent layer."""
    labels = {name: _axes(values[name].shape)}
    for node in model.graph.node:
        source = next((source for source in node.input if source in labels), None)
        if source is None or node.op_type in ("Shape", "Size", *_RECURRENT):
            continue
        for output in filter(values.__contains__, node.output):
            made = values[output].shape
            after = _moved(node, labels[source], values[source].shape, made, values, values[name].size)
            if len(after) == len(made) and any(after):
                labels[output] = [axis if size > 1 else None for axis, size in zip(after, made, strict=True)]
    return labels


def _slid_along(model: onnx.ModelProto, labels: dict[str, Labels], values: Values) -> set[Axis]:
    """Finds the axes that a convolution or a pool slides along."""
    found = set[Axis]()
    for node in model.graph.node:
        if node.op_type in _SLIDING and node.input[0] in labels:
            own, shape = labels[node.input[0]], values[node.input[0]].shape
            kernel = attribute(node, "kernel_shape") or values[node.input[1]].shape[2:]
            # A kernel over a whole axis mixes it as a dense layer would, which is what is done to leads.
            along = [1 < taps < size or len(kernel) == 1 for taps, size in zip(kernel, shape[2:], strict=True)]
            found.update(axis for axis, slides in zip(own[2:], along, strict=True) if axis and slides)
    return found


def _stepped_along(model: onnx.ModelProto, labels: dict[str, Labels]) -> set[Axis]:
    """Finds the axes that an LSTM, GRU or RNN operator steps along."""
    layers = (node for node in model.graph.node if node.op_type in _RECURRENT and node.input[0] in labels)
    return set(filter(None, (labels[node.input[0]][attribute(node, "layout", 0)] for node in layers)))


def _unrolled_along(model: onnx.ModelProto, labels: dict[str, Labels]) -> set[Axis]:
    """Finds the axes of unrolled recurrent layers, whose products take in one position, then two, and so on."""
    picks: dict[str, set[tuple[Axis, str]]] = {}  # for each tensor, the single positions that it depends on
    counts: set[tuple[Axis, int]] = set()
    for node in model.graph.node:
        before = {pick for source in node.input for pick in picks.get(source, ())}
        if node.op_type in ("MatMul", "Gemm"):
            counts.update(Counter(axis for axis, _ in before).items())
        for output in node.output:
            cut = set(labels.get(node.input[0], ())) - set(labels.get(output, ())) if node.op_type in _PICKING else ()
            picks[output] = before | {(axis, output) for axis in cut if axis}
    return {
        axis for axis, _ in counts if axis.length > 2 and all((axis, seen) in counts for seen in range(1, axis.length))
    }


def _moved(node: onnx.NodeProto, own: Labels, shape: Shape, made: Shape, values: Values, total: int) -> Labels:
    if node.op_type == "Transpose":
        return [own[axis] for axis in attribute(node, "perm", range(len(own))[::-1])]
    if node.op_type in ("Conv", "ConvTranspose"):
        return [own[0], None, *own[2:]]
    if node.op_type in ("MatMul", "Gemm"):
        return [*own[:-1], None]
    if node.op_type in _RESHAPING and math.prod(shape) == total and own == _axes(shape):
        return _axes(made)  # still the input's own values, in their own order
    if len(made) == len(shape) and node.op_type not in _RESHAPING:
        return own
    if node.op_type in _RESHAPING:
        places = dict(zip(_axes(shape), own, strict=True))
        return [places.get(axis) for axis in _axes(made)]
    if node.op_type == "Gather" or node.op_type.startswith("Reduce"):
        stated = attribute(node, "axis", 0) if node.op_type == "Gather" else attribute(node, "axes")
        gone = np.ravel(values.get(node.input[-1], ()) if stated is None else stated) % len(shape)
        return [axis for place, axis in enumerate(own) if place not in gone]
    return [None] * (len(made) - len(shape)) + own
