"""Reductions, and the norms that are made of them."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from exporters.frontends.onnx.algebra import (
    NEARLY_ZERO,
    absolute,
    add,
    applied,
    divide,
    multiply,
    reduced,
    scaled,
    subtract,
)
from exporters.frontends.onnx.call import Call, Converter
from exporters.frontends.onnx.functions import power
from exporters.graph import Node, ops
from exporters.graph.layouts import reshaped

Reducer = Callable[[Node, Sequence[int], str], Node]


def _length(x: Node, axes: Sequence[int], name: str, degree: int = 2) -> Node:
    return power(reduced(power(absolute(x) if degree % 2 else x, degree), axes, "sum"), 1 / degree, name)


def _below_largest(x: Node, axes: Sequence[int]) -> tuple[Node, Node, Node]:
    """The largest value, `x` less that, and the logarithm of the sum of those differences' exponentials."""
    largest = reduced(x, axes, "max")
    below = subtract(x, largest)
    return largest, below, applied(ops.Log, reduced(applied(ops.Exp, below), axes, "sum"))


def _log_sum_exp(x: Node, axes: Sequence[int], name: str) -> Node:
    largest, _, rest = _below_largest(x, axes)
    return add(largest, rest, name)


def _log_softmax(call: Call) -> Node:
    _, below, rest = _below_largest(call.signal(), [call.attribute("axis", -1)])
    return subtract(below, rest, call.name)


_REDUCERS: dict[str, Reducer] = {
    "ReduceMean": lambda x, axes, name: reduced(x, axes, "mean", name),
    "ReduceSum": lambda x, axes, name: reduced(x, axes, "sum", name),
    "ReduceMax": lambda x, axes, name: reduced(x, axes, "max", name),
    "ReduceMin": lambda x, axes, name: scaled(reduced(scaled(x, -1.0), axes, "max", name), -1.0),
    "ReduceL1": lambda x, axes, name: _length(x, axes, name, 1),
    "ReduceL2": _length,
    "ReduceSumSquare": lambda x, axes, name: reduced(power(x, 2), axes, "sum", name),
    "ReduceLogSum": lambda x, axes, name: applied(ops.Log, reduced(x, axes, "sum"), name),
    "ReduceLogSumExp": _log_sum_exp,
}


def _reduce(call: Call) -> Node:
    x, axes = call.signal(), call.attribute("axes") or call.constant(1, []).ravel().tolist()
    if not call.attribute("noop_with_empty_axes", 0) and not axes:
        axes = range(len(x.shape))
    return reshaped(_REDUCERS[call.proto.op_type](x, axes, call.name), call.shape)


def _global(reducer: Reducer) -> Converter:
    return lambda call: reducer(call.signal(), range(2, len(call.shape)), call.name)


def _of_unit_power(x: Node, axes: Sequence[int], epsilon: float, name: str) -> Node:
    mean_square = reduced(multiply(x, x, f"{name} squares"), axes, "mean", f"{name} variance")
    return divide(x, applied(ops.Sqrt, scaled(mean_square, shift=epsilon), f"{name} gain"), name)


def _standardised(x: Node, axes: Sequence[int], epsilon: float, name: str) -> Node:
    return _of_unit_power(subtract(x, reduced(x, axes, "mean", f"{name} mean"), f"{name} centred"), axes, epsilon, name)


def _over_last_axes(normalise: Callable[[Node, Sequence[int], float, str], Node]) -> Converter:
    def convert(call: Call) -> Node:
        rank = len(call.shape)
        axes = range(call.attribute("axis", -1) % rank, rank)
        normal = normalise(call.signal(), axes, call.attribute("epsilon", 1e-5), call.name)
        return add(multiply(normal, call.values[1]), call.values[2] if call.values[2:] else 0.0)

    return convert


def _group_norm(call: Call) -> Node:
    """An instance norm has a group for each channel. Before opset 21, a group norm has a gain for each group."""
    batch, channels, *rest = call.shape
    groups = call.attribute("num_groups", channels)
    grouped = reshaped(call.signal(), (batch, groups, channels // groups * math.prod(rest)))
    normal = reshaped(_standardised(grouped, [2], call.attribute("epsilon", 1e-5), call.name), call.shape)
    gain, shift = (np.repeat(x, channels // x.size).reshape(-1, *[1] * len(rest)) for x in map(call.constant, (1, 2)))
    return scaled(normal, gain, shift)


def _of_unit_length(call: Call) -> Node:
    length = _length(call.signal(), [call.attribute("axis", -1)], "", call.attribute("p", 2))
    return divide(call.signal(), scaled(length, shift=NEARLY_ZERO), call.name)


CONVERTERS: dict[str, Converter] = {
    **dict.fromkeys(_REDUCERS, _reduce),
    "GlobalAveragePool": _global(_REDUCERS["ReduceMean"]),
    "GlobalMaxPool": _global(_REDUCERS["ReduceMax"]),
    "LogSoftmax": _log_softmax,
    "LayerNormalization": _over_last_axes(_standardised),
    "RMSNormalization": _over_last_axes(_of_unit_power),
    "InstanceNormalization": _group_norm,
    "GroupNormalization": _group_norm,
    "LpNormalization": _of_unit_length,
    "MeanVarianceNormalization": lambda call: _standardised(
        call.signal(), call.attribute("axes", [0, 2, 3]), 1e-18, call.name
    ),
}
