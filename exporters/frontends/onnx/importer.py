"""Walks an ONNX model: folds what is constant, converts the rest, and lists all that it cannot."""

import collections

import numpy as np
import onnx

from exporters.frontends import limits
from exporters.frontends.onnx import arithmetic, editing, functions, layers, movement, norms, products, recurrent
from exporters.frontends.onnx.call import Call, Converter, Operand, UnsupportedError, with_names
from exporters.frontends.onnx.editing import signal_inputs
from exporters.frontends.onnx.unread import require_all_read
from exporters.frontends.refusal import Faults
from exporters.graph import Graph, Node, Shape, ops
from tinyml_smolk.errors import InputError

MIN_OPSET = 13
CONVERTERS = (
    movement.CONVERTERS
    | arithmetic.CONVERTERS
    | functions.CONVERTERS
    | norms.CONVERTERS
    | products.CONVERTERS
    | layers.CONVERTERS
    | recurrent.CONVERTERS
)

_STANDARD_DOMAINS = ("", "ai.onnx")
_VALUE_INPUTS = {"Shape": 0, "Size": 0, "CastLike": 1}  # of the inputs after these, only the shape or type is read
_NEVER_CONSTANT = ("If", "Loop", "Scan", "Bernoulli", "Multinomial")  # these draw numbers or hide their inputs
_REMOVED_EARLIER = ("If", "QuantizeLinear", "DequantizeLinear")
_ROUNDED_IN_INTEGERS = ("Div", "Pow", "Gemm", "Resize", "ReduceMean", "ReduceL2", "ReduceLogSum", "ReduceLogSumExp")
_UNKNOWN = "no such operator on the board"


def standard_opset(model: onnx.ModelProto) -> int:
    return max((entry.version for entry in model.opset_import if entry.domain in _STANDARD_DOMAINS), default=0)


def refuse_unknown_operators(model: onnx.ModelProto) -> None:
    faults = Faults()
    for proto in _computing_nodes(model, {port.name for port in signal_inputs(model)}):
        if not _is_known(proto) and proto.op_type not in _REMOVED_EARLIER:
            faults.add(proto.op_type, proto.name or proto.output[0], _UNKNOWN)
    faults.refuse()


def _is_known(proto: onnx.NodeProto) -> bool:
    return proto.domain in _STANDARD_DOMAINS and proto.op_type in CONVERTERS


def import_onnx(model: onnx.ModelProto, shapes: list[Shape], extra: dict[str, Converter] | None = None) -> Graph:
    """The graph for inputs of these shapes, with the ONNX model's own axis order at both ends.

    `extra` holds converters for operators that a float model does not have.
    """
    opset, faults = standard_opset(model), Faults()
    if opset < MIN_OPSET:
        raise InputError(f"The model uses opset {opset}.", f"Export it again with opset {MIN_OPSET} or later.")
    limits.require_small_onnx(model)
    inputs = [ops.Input((), shape, port.name) for port, shape in zip(signal_inputs(model), shapes, strict=True)]
    computing = _computing_nodes(model, {node.name for node in inputs})
    try:  # one run gives all shapes and all constants
        values = editing.trace(model, {node.name: np.zeros(node.shape, np.float32) for node in inputs})
    except InputError:
        refuse_unknown_operators(model)  # an operator that ONNX Runtime lacks too is the likelier cause
        raise
    limits.require_within(
        max((value.size for value in values.values()), default=0), limits.MAX_TENSOR_VALUES, "values in one tensor"
    )

    operands: dict[str, Operand] = {"": None, **values, **{node.name: node for node in inputs}}
    needed = {name for proto in computing for name in proto.input} | {model.graph.output[0].name}
    dtypes = collections.defaultdict(lambda: np.dtype(np.float32), {name: x.dtype for name, x in values.items()})
    for proto in computing:
        made = [values[name].shape for name in proto.output if name in values] or [()]
        given = [operands.get(name) for name in proto.input]
        call = Call(proto, proto.name or proto.output[0], given, made, opset, dtypes)
        try:
            results = _convert(call, needed, extra or {})
        except UnsupportedError as reason:
            faults.add(proto.op_type, call.name, str(reason))
            results = []
        # A stand-in for what failed lets the nodes after it be checked too.
        stand_ins = {name: ops.Input((), values[name].shape) for name in proto.output if name in values}
        operands |= stand_ins | {name: node for name, node in zip(proto.output, results, strict=False) if name}
    faults.refuse()
    output = operands[model.graph.output[0].name]
    if not isinstance(output, Node):
        raise InputError("The model's output does not depend on its input.", "Check how it was exported.")
    graph = Graph(tuple(inputs), output)
    if all(isinstance(node, ops.Input | ops.Layout) for node in graph.nodes):
        raise InputError("The model returns its input unchanged.", "Check how it was exported.")
    limits.require_small_graph(graph)
    return graph


def _convert(call: Call, needed: set[str], extra: dict[str, Converter]) -> list[Node]:
    if not _is_known(call.proto) and call.proto.op_type not in extra:
        raise UnsupportedError(_UNKNOWN)
    if call.proto.op_type in _ROUNDED_IN_INTEGERS and call.dtypes[call.proto.output[0]].kind in "iu":
        raise UnsupportedError("it rounds its result to whole numbers")
    converted = (CONVERTERS | extra)[call.proto.op_type](call)
    require_all_read(call)
    results = converted if isinstance(converted, list) else [converted]
    if needed & (set(call.proto.output[len(results) :]) - {""}):
        raise UnsupportedError("only its first output can be used")
    return with_names(call, results)


def _computing_nodes(model: onnx.ModelProto, signals: set[str]) -> list[onnx.NodeProto]:
    """The nodes that the output needs and whose values depend on the signal."""
    varying, computing = set(signals), []
    for proto in model.graph.node:
        unpredictable = proto.op_type in _NEVER_CONSTANT or proto.op_type.startswith("Random")
        if unpredictable or varying & set(proto.input[: _VALUE_INPUTS.get(proto.op_type)]):
            varying.update(filter(None, proto.output))
            computing.append(proto)
    wanted, kept = {model.graph.output[0].name}, []
    for proto in reversed(computing):
        if wanted & set(proto.output):
            wanted.update(filter(None, proto.input))
            kept.append(proto)
    return kept[::-1]
