"""Decides from an ONNX graph's structure, never from its outputs, how far along time it reaches."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from tinyml_smolk.inference.locality import Dependence, NotLocalError, Picks, Reach, regrouping
from tinyml_smolk.models.onnx_model import open_session

Timed = tuple[int, Dependence]  # a tensor's time axis, and what its positions depend on

_MIN_OPSET = 13
_STANDARD_DOMAINS = ("", "ai.onnx")
_READS_ONLY_SHAPE = ("Shape", "Size")


@dataclass(frozen=True)
class _Call:
    node: onnx.NodeProto
    values: dict[str, np.ndarray]
    timed: dict[str, Timed]
    output: str

    def attribute(self, name: str, default: Any = None) -> Any:
        found = next((helper.get_attribute_value(a) for a in self.node.attribute if a.name == name), default)
        return found.decode() if isinstance(found, bytes) else found

    def constant(self, place: int, default: Any = ()) -> np.ndarray:
        name = self.node.input[place] if place < len(self.node.input) else ""
        return self.values[name] if name else np.array(default)

    @property
    def signal(self) -> Timed:
        if self.node.input[0] not in self.timed or any(name in self.timed for name in self.node.input[1:]):
            raise NotLocalError("its weights or settings depend on the signal")
        return self.timed[self.node.input[0]]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values[self.node.input[0]].shape

    @property
    def made(self) -> tuple[int, ...]:
        return self.values[self.output].shape

    def names_time(self, axes: Any) -> bool:
        return self.signal[0] in np.array(axes, int, ndmin=1) % len(self.shape)


def onnx_reach(model: onnx.ModelProto, window: int, interleave: int = 1) -> Reach:
    """Raises `NotLocalError` unless every output depends on nearby samples only, and in the same way everywhere."""
    weights = {tensor.name for tensor in model.graph.initializer}
    signal, *others = (port for port in model.graph.input if port.name not in weights)
    if others or any(_hides_its_work(node) for node in model.graph.node):
        raise NotLocalError("it has a second input, a subgraph or a random operator")
    if any(entry.version < _MIN_OPSET for entry in model.opset_import if entry.domain in _STANDARD_DOMAINS):
        raise NotLocalError(f"some operators meant something else before opset {_MIN_OPSET}")
    values = _shapes_and_constants(model, signal, window)
    shape = values[signal.name].shape
    runs = [(size, math.prod(shape[axis + 1 :])) for axis, size in enumerate(shape)]
    if (window, interleave) not in runs:
        raise NotLocalError("its input holds several channels in one axis")
    axis = runs.index((window, interleave))
    timed = {signal.name: (axis, Dependence.of_input(values[signal.name].shape[axis]))}
    for node, outputs in _needed(model.graph):
        if node.op_type in _READS_ONLY_SHAPE or not timed.keys() & set(node.input):
            continue
        if node.domain not in _STANDARD_DOMAINS or node.op_type not in _RULES:
            raise NotLocalError(f"the reach of {node.op_type} is unknown")
        if node.op_type != "Split" and outputs != [node.output[0]]:
            raise NotLocalError(f"a further output of {node.op_type} is used")
        for output in outputs:
            timed[output] = axis, dependence = _RULES[node.op_type](_Call(node, values, timed, output))
            if len(dependence) != values[output].shape[axis]:
                raise NotLocalError(f"{node.op_type} changes the length in an unknown way")
    result = model.graph.output[0].name
    if result not in timed or values[result].size != window:
        raise NotLocalError("the output does not keep pace with the input")
    return timed[result][1].reach(window)


def _hides_its_work(node: onnx.NodeProto) -> bool:
    return node.op_type.startswith("Random") or node.op_type in ("If", "Loop", "Scan", "Bernoulli", "Multinomial")


def _needed(graph: onnx.GraphProto) -> list[tuple[onnx.NodeProto, list[str]]]:
    wanted, found = {graph.output[0].name}, []
    for node in reversed(graph.node):
        if outputs := [name for name in node.output if name in wanted]:
            wanted.update(filter(None, node.input))
            found.append((node, outputs))
    return found[::-1]


def _shapes_and_constants(model: onnx.ModelProto, signal: onnx.ValueInfoProto, window: int) -> dict[str, np.ndarray]:
    """Every tensor for a window of zeros. Of one that depends on the signal, only the shape is ever looked at."""
    exposed = onnx.ModelProto()
    exposed.CopyFrom(model)
    names = [name for _, outputs in _needed(model.graph) for name in outputs]
    del exposed.graph.output[:]
    exposed.graph.output.extend(map(helper.make_empty_tensor_value_info, names))
    shape = [size.dim_value or 1 for size in signal.type.tensor_type.shape.dim]
    zeros = np.zeros(shape if signal.type.tensor_type.shape.dim[-1].dim_value else [*shape[:-1], window], np.float32)
    values = dict(zip(names, open_session(exposed).run(names, {signal.name: zeros}), strict=True))
    return values | {t.name: numpy_helper.to_array(t) for t in model.graph.initializer} | {signal.name: zeros}


def _elementwise(call: _Call) -> Timed:
    rank = len(call.made)
    signals = [(call.timed[name], call.values[name].ndim) for name in call.node.input if name in call.timed]
    axis, *others = {axis + rank - own_rank for (axis, _), own_rank in signals}
    if others:
        raise NotLocalError("its operands have time along different axes")
    dependence = functools.reduce(Dependence.joined, (dependence for (_, dependence), _ in signals))
    for value in (call.values[name] for name in call.node.input if name and name not in call.timed):
        value = value.reshape((1,) * (rank - value.ndim) + value.shape)
        if value.shape[axis] > 1 and value.size:
            dependence = dependence.with_constant(np.moveaxis(value, axis, 0))[0]
    return axis, dependence


def _across(call: _Call, axes: Any) -> Timed:
    """For an operator that works along `axes` and leaves the others as they are."""
    if call.names_time(axes):
        raise NotLocalError(f"{call.node.op_type} works across time")
    return call.signal


def _concat(call: _Call) -> Timed:
    parts = call.node.input
    axis, dependence = next(call.timed[name] for name in parts if name in call.timed)
    if call.attribute("axis") % len(call.made) != axis:
        return _elementwise(call)
    zeros = [name not in call.timed and not call.values[name].any() for name in parts]
    return axis, dependence.picked(Picks.between_zeros([call.values[name].shape[axis] for name in parts], zeros))


def _reduce(call: _Call) -> Timed:
    axes = np.array(call.attribute("axes") or call.constant(1).tolist() or range(len(call.shape))) % len(call.shape)
    axis, dependence = _across(call, axes)
    return axis if call.attribute("keepdims", 1) else axis - int((axes < axis).sum()), dependence


def _dense(call: _Call) -> Timed:
    if call.constant(1).ndim != 2:
        raise NotLocalError("its weights differ from place to place")
    return _across(call, -1)


def _kernel(call: _Call) -> tuple[int, int, int]:
    """Along time: the span, the stride and the stated padding at the start."""
    along, spatial = _across(call, (0, 1))[0] - 2, len(call.shape) - 2
    taps = (call.attribute("kernel_shape") or call.constant(1).shape[2:])[along]
    dilation, stride = (call.attribute(name, [1] * spatial)[along] for name in ("dilations", "strides"))
    return (taps - 1) * dilation + 1, stride, call.attribute("pads", [0] * spatial)[along]


def _sliding(call: _Call) -> Timed:
    (axis, dependence), (span, stride, before) = call.signal, _kernel(call)
    total = max(0, (call.made[axis] - 1) * stride + span - len(dependence))
    before = {"SAME_UPPER": total // 2, "SAME_LOWER": total - total // 2}.get(call.attribute("auto_pad"), before)
    padded = dependence.picked(Picks.padding(len(dependence), before, max(0, total - before)))
    return axis, padded.slid(span, stride)


def _transposed_conv(call: _Call) -> Timed:
    if call.attribute("output_shape") or call.attribute("auto_pad", "NOTSET").startswith("SAME"):
        raise NotLocalError("its padding is not stated")
    (axis, dependence), (span, stride, before) = call.signal, _kernel(call)
    taps, stop = -(-span // stride), before + call.made[axis]
    padded = dependence.picked(Picks.padding(len(dependence), taps - 1, taps + stop // stride))
    return axis, padded.slid(taps, 1, stride).picked(Picks.spaced(range(before, stop)))


def _pad(call: _Call) -> Timed:
    (axis, dependence), rank = call.signal, len(call.shape)
    amounts = call.constant(1).reshape(2, -1).T.tolist()
    before, after = dict(zip(call.constant(3, range(rank)) % rank, amounts, strict=True)).get(axis, (0, 0))
    kept = dependence.picked(Picks.spaced(range(max(0, -before), len(dependence) + min(0, after))))
    picks, mode = Picks.padding(len(kept), max(0, before), max(0, after)), call.attribute("mode", "constant")
    index = picks.index if mode == "constant" else np.pad(np.arange(len(kept)), (max(0, before), max(0, after)), mode)
    return axis, kept.picked(Picks(index, 1, 1, picks.anchor))


def _slice(call: _Call) -> Timed:
    (axis, dependence), starts, stops = call.signal, call.constant(1).tolist(), call.constant(2).tolist()
    axes, steps = call.constant(3, range(len(starts))) % len(call.shape), call.constant(4, [1] * len(starts)).tolist()
    slices = dict(zip(axes.tolist(), map(slice, starts, stops, steps), strict=True))
    return axis, dependence.picked(Picks.spaced(range(len(dependence))[slices.get(axis, slice(None))]))


def _gather(call: _Call) -> Timed:
    (axis, dependence), index, along = call.signal, call.constant(1), call.attribute("axis", 0) % len(call.shape)
    if along != axis:
        return axis + (index.ndim - 1) * (along < axis), dependence
    if index.ndim != 1:
        raise NotLocalError("it mixes time with another axis")
    return axis, dependence.picked(Picks.found_in(index % len(dependence), len(dependence)))


def _resize(call: _Call) -> Timed:
    (axis, dependence), mode = call.signal, call.attribute("mode", "nearest")
    length, made, rank = len(dependence), call.made[axis], len(call.shape)
    placing = call.attribute("coordinate_transformation_mode", "half_pixel")
    scales = dict(zip(np.array(call.attribute("axes", range(rank))) % rank, call.constant(2), strict=False))
    even = abs(scales.get(axis, made / length) * length - made) <= 1e-6 * made
    known = placing in ("asymmetric", "half_pixel", "pytorch_half_pixel") and not call.attribute("antialias", 0)
    if not (even and known and mode in ("nearest", "linear")):
        raise NotLocalError("it resizes in no repeating pattern")
    # Twice the length made is the denominator, which keeps every place exact.
    places = 2 * np.arange(made) * length + (0 if placing == "asymmetric" else length - made)
    floors = mode == "nearest" and call.attribute("nearest_mode") == "floor"
    common = int(np.gcd(length, made))

    def picked(index: np.ndarray) -> Dependence:
        period = made // common
        if 3 * period > made:
            raise NotLocalError("it resizes in no repeating pattern")
        return dependence.picked(Picks(index.clip(0, length - 1), period, length // common, (made - period) // 2))

    below = picked(places // (2 * made))
    return axis, below if floors else below.joined(picked(-(-places // (2 * made))))


def _reshape(call: _Call) -> Timed:
    axis, takes, gives = regrouping(call.shape, call.signal[0], call.made)
    return axis, call.signal[1].slid(takes, takes, gives)


def _transpose(call: _Call) -> Timed:
    return list(call.attribute("perm", range(len(call.shape))[::-1])).index(call.signal[0]), call.signal[1]


def _softmax(call: _Call) -> Timed:
    return _across(call, call.attribute("axis", -1))


def _layer_norm(call: _Call) -> Timed:
    rank = len(call.shape)
    return _across(call, range(call.attribute("axis", -1) % rank, rank))


def _dropout(call: _Call) -> Timed:
    if call.constant(2, False):
        raise NotLocalError("it drops values at random")
    return call.signal


_ELEMENTWISE = """Abs Add Cast Celu Clip Div Elu Erf Exp Gelu Greater HardSigmoid HardSwish Identity LeakyRelu Less Log
Max Mean Min Mish Mul Neg Pow PRelu Reciprocal Relu Selu Sigmoid Softplus Softsign Sqrt Sub Sum Tanh Where
And Cos Equal GreaterOrEqual LessOrEqual Not Or Sign Sin Swish ThresholdedRelu"""
_RULES: dict[str, Callable[[_Call], Timed]] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(("Conv", "MaxPool", "AveragePool"), _sliding),
    **dict.fromkeys(("ReduceSum", "ReduceMean", "ReduceMax", "ReduceMin"), _reduce),
    **dict.fromkeys(("ReduceL1", "ReduceL2", "ReduceSumSquare", "ReduceLogSum", "ReduceLogSumExp"), _reduce),
    **dict.fromkeys(("LayerNormalization", "RMSNormalization"), _layer_norm),
    **dict.fromkeys(("Reshape", "Flatten", "Squeeze", "Unsqueeze"), _reshape),
    **dict.fromkeys(("Softmax", "LogSoftmax", "LpNormalization"), _softmax),
    "BatchNormalization": lambda call: _across(call, range(len(call.shape)) if call.attribute("training_mode") else 1),
    "Concat": _concat,
    "ConvTranspose": _transposed_conv,
    "Dropout": _dropout,
    "Expand": lambda call: (call.signal[0] + len(call.made) - len(call.shape), call.signal[1]),
    "Gather": _gather,
    "MatMul": _dense,
    "Pad": _pad,
    "Resize": _resize,
    "Slice": _slice,
    "Split": lambda call: _across(call, call.attribute("axis", 0)),
    "Tile": lambda call: _across(call, np.flatnonzero(call.constant(1) != 1)),
    "Transpose": _transpose,
}
