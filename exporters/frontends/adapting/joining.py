"""Gives a model with several inputs one, since the signal path fills one tensor."""

import math

import numpy as np
import onnx
from onnx import TensorProto, helper

from exporters.frontends.adapting.time_axis import Axis, Reading
from exporters.frontends.onnx.editing import add_constant, refill, signal_inputs
from exporters.graph import Shape
from tinyml_smolk.errors import InputError
from tinyml_smolk.progress import note

_JOINED = "joined inputs"


class _Prologue:
    """Nodes that make the model's own inputs from the joined one."""

    def __init__(self, model: onnx.ModelProto) -> None:
        self.model, self.nodes = model, list[onnx.NodeProto]()

    def add(self, kind: str, source: str, *settings: Shape, name: str = "", perm: Shape | None = None) -> str:
        constants = [add_constant(self.model, np.array(values, np.int64)) for values in settings]
        name = name or f"{_JOINED} {len(self.nodes)}"
        self.nodes.append(helper.make_node(kind, [source, *constants], [name], perm=perm))
        return name

    def install(self, shape: Shape) -> None:
        refill(self.model.graph.node, [*self.nodes, *self.model.graph.node])
        refill(self.model.graph.input, [helper.make_tensor_value_info(_JOINED, TensorProto.FLOAT, shape)])


def join_signals(model: onnx.ModelProto, readings: list[Reading]) -> Reading:
    """The inputs' channels in order, at the highest rate among them, and in the first one's layout."""
    names, prologue = [port.name for port in signal_inputs(model)], _Prologue(model)
    window, count = max(reading.time.length for reading in readings), sum(reading.channels for reading in readings)
    last = len(readings[0].shape) > 2 and readings[0].shape[-1] == readings[0].channels != readings[0].time.length
    rows, first = prologue.add("Transpose", _JOINED, perm=(0, 2, 1)) if last else _JOINED, 0
    for name, reading in zip(names, readings, strict=True):
        (length, stride), stop = reading.time, first + reading.channels
        if length != window and (window % length or not reading.slid_along):
            raise InputError(
                f"The input {name}, shaped {reading.shape}, is no signal over the same time as the others.",
                "Give --tensor. A window is then all the inputs, flattened and joined in order.",
            )
        part = prologue.add("Slice", rows, (first, 0), (stop, window), (1, 2), (1, window // length))
        part = prologue.add("Transpose", prologue.add("Reshape", part, (-1, stride, length)), perm=(0, 2, 1))
        prologue.add("Reshape", part, reading.shape, name=name)
        slower = f", of which it takes one sample in {window // length}" if length != window else ""
        note(f"The input {name} is {_span(first, stop)} of the bundle's one input{slower}.")
        first = stop
    joined = Reading((1, window, count) if last else (1, count, window), Axis(window, count if last else 1))
    prologue.install(joined.shape)
    return joined


def _span(first: int, stop: int) -> str:
    return f"channel {stop}" if stop == first + 1 else f"channels {first + 1} to {stop}"


def join_tensors(model: onnx.ModelProto, shapes: list[Shape]) -> Shape:
    names, prologue, first = [port.name for port in signal_inputs(model)], _Prologue(model), 0
    for name, shape in zip(names, shapes, strict=True):
        stop = first + math.prod(shape)
        prologue.add("Reshape", prologue.add("Slice", _JOINED, (first,), (stop,), (1,)), shape, name=name)
        first = stop
    note(f"The bundle takes one row of {first} values: the inputs {', '.join(names)}, flattened, in that order.")
    prologue.install((1, first))
    return 1, first
