"""ONNX models that are already quantised: their float form, and the scales that they state."""

from dataclasses import dataclass

import numpy as np
import onnx
from onnx import TensorProto, helper

from exporters.frontends.onnx import editing
from exporters.frontends.onnx.arranging import where_it_lies
from exporters.frontends.onnx.call import Call, Converter, UnsupportedError
from exporters.frontends.onnx.importer import import_onnx
from exporters.graph import Graph, Node, Quantisation, Shape, ops
from exporters.graph.layouts import layout

_PAIR = ("QuantizeLinear", "DequantizeLinear")
_BOUNDED = ("Softmax", "Sigmoid", "Tanh")  # their range is fixed, and their scale covers it
_MOVES = ("Identity", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose")
_KEEPS_RANGE = (
    *(*_MOVES, "Slice", "Split", "Gather", "Concat"),
    *("MaxPool", "AveragePool", "GlobalMaxPool", "GlobalAveragePool", "ReduceMean", "ReduceMax", "Resize"),
)
_MICROSOFT = "com.microsoft"
# Each integer operator's float one, where its operands are (each with a scale and a zero point after it), where its
# output's scale is, and where its bias is.
_INTEGER_OPERATORS = {
    "QLinearConv": ("Conv", (0, 3), 6, 8),
    "QLinearMatMul": ("MatMul", (0, 3), 6, None),
    "QGemm": ("Gemm", (0, 3), 7, 6),
    **{f"QLinear{kind}": (kind, (0, 3), 6, None) for kind in ("Add", "Mul")},
    **{
        f"QLinear{kind}": (kind, (0,), 3, None)
        for kind in ("Sigmoid", "LeakyRelu", "Softmax", "AveragePool", "GlobalAveragePool")
    },
}


@dataclass(frozen=True)
class StatedScales:
    onnx: onnx.ModelProto  # with its rounding, which makes it the reference
    graph: Graph  # in float, with a Requantise wherever the file rounds
    weight_scales: list[np.ndarray]


def is_quantised(model: onnx.ModelProto) -> bool:
    return any(node.op_type in _PAIR for node in model.graph.node)


def as_pairs(model: onnx.ModelProto) -> None:
    """Write each integer operator as a float one between DequantizeLinear and QuantizeLinear, and give float ends."""
    nodes: list[onnx.NodeProto] = []
    for node in model.graph.node:
        node.domain = "" if node.op_type in _PAIR and node.domain == _MICROSOFT else node.domain
        is_plain = node.op_type in _INTEGER_OPERATORS and not editing.attribute(node, "channels_last")
        nodes += _spelled_out(node) if is_plain else [node]
    _without_idle_casts(nodes)
    for port in editing.signal_inputs(model):
        readers = [node for node in nodes if port.name in node.input]
        if readers and all(node.op_type == "DequantizeLinear" and node.input[0] == port.name for node in readers):
            port.type.tensor_type.elem_type, levels = TensorProto.FLOAT, f"{port.name} levels"
            nodes.insert(0, helper.make_node("QuantizeLinear", readers[0].input, [levels]))
            for node in readers:
                node.input[0] = levels
    for port in model.graph.output:
        for node in [node for node in nodes if node.op_type == "QuantizeLinear" and node.output[0] == port.name]:
            node.output[0] = f"{port.name} levels"
            nodes.append(helper.make_node("DequantizeLinear", [node.output[0], *node.input[1:]], [port.name]))
    editing.refill(model.graph.node, nodes)


def _without_idle_casts(nodes: list[onnx.NodeProto]) -> None:
    """PyTorch casts the levels of each QuantizeLinear to the type that they have, before it dequantises them."""
    levels = {node.output[0] for node in nodes if node.op_type == "QuantizeLinear"}
    casts = {node.output[0]: node.input[0] for node in nodes if node.op_type == "Cast" and node.input[0] in levels}
    for node in nodes:
        if node.op_type == "DequantizeLinear":
            node.input[0] = casts.get(node.input[0], node.input[0])


def _spelled_out(node: onnx.NodeProto) -> list[onnx.NodeProto]:
    kind, operands, result, bias = _INTEGER_OPERATORS[node.op_type]
    given, name = [*node.input, *[""] * 9], node.output[0]
    outputs_first = kind == "Conv" or editing.attribute(node, "transB", 0)
    real = [f"{name} operand {place}" for place in operands]
    nodes = [
        helper.make_node("DequantizeLinear", given[place : place + 3], [output], axis=0 if outputs_first else -1)
        for place, output in zip(operands, real, strict=True)
    ]
    if bias and given[bias]:
        nodes.append(helper.make_node("Mul", [given[1], given[4]], [f"{name} bias scale"]))
        nodes.append(helper.make_node("DequantizeLinear", [given[bias], nodes[-1].output[0]], [f"{name} bias"], axis=0))
        real.append(nodes[-1].output[0])
    nodes.append(helper.make_node(kind, real, [f"{name} real" if given[result] else name], node.name))
    nodes[-1].attribute.extend(entry for entry in node.attribute if entry.name not in ("opset", "channels_last"))
    rounding = helper.make_node("QuantizeLinear", [f"{name} real", *given[result : result + 2]], [name])
    return [*nodes, rounding] if given[result] else nodes


def in_float(model: onnx.ModelProto, shapes: list[Shape]) -> onnx.ModelProto:
    """With the quantised weights as floats. Each activation stops where its scale ends, and is not rounded."""
    values = editing.trace(model, editing.noise(model, shapes))
    signals, made = editing.varying(model), editing.makers(model)
    plain, nodes = editing.copied(model), []
    for node in model.graph.node:
        if node.op_type not in _PAIR:
            nodes.append(node)
        elif node.output[0] not in signals:
            nodes.append(
                helper.make_node("Identity", [editing.add_constant(plain, values[node.output[0]])], node.output)
            )
        else:
            nodes.append(_unrounded(node, plain, made, values))
    editing.refill(plain.graph.node, nodes)
    editing.prune(plain)
    return plain


def _unrounded(
    node: onnx.NodeProto, plain: onnx.ModelProto, made: dict[str, onnx.NodeProto], values: editing.Values
) -> onnx.NodeProto:
    """Quantisers leave out a ReLU whose work the range does, and quantisation-aware training learns ranges that cut."""
    source = node.input[0]
    if node.op_type == "QuantizeLinear" and node.output[0] in values:
        low, high = _limits(node, values)
        if _may_leave(source, (low, high), made, values):
            if made[source].op_type == "Relu":  # one Clip does the work of both
                source, low = made[source].input[0], max(low, 0)
            bounds = [editing.add_constant(plain, np.array(bound, np.float32)) for bound in (low, high)]
            return helper.make_node("Clip", [source, *bounds], node.output, node.name)
    return helper.make_node("Identity", [source], node.output, node.name)


def _limits(rounding: onnx.NodeProto, values: editing.Values) -> tuple[float, float]:
    """The least and the most that a QuantizeLinear's levels stand for."""
    levels, scale = np.iinfo(values[rounding.output[0]].dtype), values[rounding.input[1]]
    zero = np.asarray(values.get([*rounding.input, ""][2], 0), np.int64)
    return float(((levels.min - zero) * scale).min()), float(((levels.max - zero) * scale).max())


def input_range(model: onnx.ModelProto, shapes: list[Shape]) -> tuple[float, float] | None:
    """Returns the real values that the input can hold, if it is quantised before anything is computed."""
    name = model.graph.input[0].name
    for node in model.graph.node:
        if name in node.input[:1] and node.op_type in _MOVES:
            name = node.output[0]
        elif name in node.input[:1] and node.op_type == "QuantizeLinear":
            values = editing.trace(model, editing.noise(model, shapes))
            if node.output[0] in values and values[node.output[0]].dtype.kind in "iu":
                return _limits(node, values)
    return None


def _may_leave(name: str, limits: tuple[float, float], made: dict[str, onnx.NodeProto], values: editing.Values) -> bool:
    """Whether a tensor can lie outside `limits`. The model's input is left to the export's own calibration."""
    maker = made.get(name)
    if maker is None or maker.op_type in _BOUNDED:
        return False
    if maker.op_type == "QuantizeLinear":
        low, high = _limits(maker, values)
        return low < limits[0] or high > limits[1]
    if maker.op_type not in (*_KEEPS_RANGE, "DequantizeLinear"):
        return True
    sources = maker.input if maker.op_type == "Concat" else maker.input[:1]
    return any(_may_leave(source, limits, made, values) for source in sources)


def stated_scales(model: onnx.ModelProto, shapes: list[Shape]) -> StatedScales:
    values, signals = editing.trace(model, editing.noise(model, shapes)), editing.varying(model)
    weights = [node for node in model.graph.node if node.op_type == _PAIR[1] and node.output[0] not in signals]
    graph = import_onnx(model, shapes, _CONVERTERS)
    return StatedScales(model, graph, [values[node.input[1]].ravel() for node in weights])


def _scale_and_zero(call: Call) -> tuple[np.ndarray, np.ndarray]:
    """With one scale, which is all that `_mark` takes, the axis means nothing."""
    call.attribute("axis")
    return call.constant(1), call.constant(2, np.uint8(0))


def _after_mark(call: Call) -> Node:
    _scale_and_zero(call)  # they are those of the QuantizeLinear before it
    return call.signal()


def _mark(call: Call) -> Node:
    scale, zero = _scale_and_zero(call)
    if scale.size != 1 or zero.dtype not in (np.int8, np.uint8) or not scale.item() > 0:
        raise UnsupportedError("it must have one scale and 8 bits")
    quant = Quantisation(scale.item(), zero.item() - 128 * int(zero.dtype == np.uint8))
    stored, index = where_it_lies(call.signal())
    return layout(ops.Requantise((stored,), stored.shape, call.name, quant), index)


_CONVERTERS: dict[str, Converter] = {"QuantizeLinear": _mark, "DequantizeLinear": _after_mark}
