"""Reads a .tflite into a graph, and refuses by name whatever the Arduino library could not run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from exporters.frontends.tflite.recurrent import CUSTOM_CODE, from_record
from exporters.frontends.tflite.schema import FUSED_ACTIVATIONS, constant, operator_names, schema, shape_of, unpack
from exporters.graph import CHANNELS, Graph, Node, Quantisation, Window, ops
from exporters.graph.node import AnyNode
from exporters.graph.table import operators_in
from tinyml_smolk.errors import InputError

_ACTIVATION_NAMES = {code: name for name, code in FUSED_ACTIVATIONS.items()}


class _UnreadableError(Exception):
    pass


@dataclass(frozen=True)
class _Step:
    """One operator of the file."""

    options: Any
    operands: list[Node]
    tensors: list[Any]  # the operands as the file describes them
    output: Node

    def make(self, operator: type[AnyNode], **fields: Any) -> AnyNode:
        if issubclass(operator, ops.Fusing):
            fields["activation"] = self.activation
        return self.output.recast(operator, **{"inputs": (self.operands[0],)} | fields)

    def constant(self, position: int) -> np.ndarray:
        operand = self.operands[position]
        if not isinstance(operand, ops.Const):
            raise _UnreadableError
        return operand.value

    @property
    def activation(self) -> str:
        if self.options.fusedActivationFunction not in _ACTIVATION_NAMES:
            raise _UnreadableError
        return _ACTIVATION_NAMES[self.options.fusedActivationFunction]


def read_graph(content: bytes) -> Graph:
    model = unpack(content)
    subgraph = model.subgraphs[0]
    nodes: dict[int, Node] = {}
    for index, tensor in enumerate(subgraph.tensors):
        value = constant(model, tensor)
        node = ops.Input((), shape_of(tensor), tensor.name.decode(), _quantisation(tensor))
        nodes[index] = node if value is None else node.recast(ops.Const, value=value)
    refused = []
    for builtin, operator in zip(operator_names(model), subgraph.operators or (), strict=True):
        places, output = [index for index in operator.inputs if index >= 0], nodes[operator.outputs[0]]
        if model.operatorCodes[operator.opcodeIndex].customCode == CUSTOM_CODE.encode():
            nodes[operator.outputs[0]] = from_record(bytes(operator.customOptions), [nodes[i] for i in places], output)
            continue
        step = _Step(operator.builtinOptions, [nodes[i] for i in places], [subgraph.tensors[i] for i in places], output)
        try:
            nodes[operator.outputs[0]] = READERS.get(builtin, _refuse)(step)
        except _UnreadableError:
            refused.append(f"{builtin} at {output.name}")
    graph = Graph(tuple(nodes[index] for index in subgraph.inputs), nodes[subgraph.outputs[0]])
    if refused:
        raise InputError(
            f"TensorFlow's converter wrote operators that the board cannot run: {'; '.join(refused)}.",
            "Replace those layers, or try another precision.",
        )
    return graph


def _quantisation(tensor: Any) -> Quantisation | None:
    if tensor.type != schema.TensorType.INT8:
        return None
    return Quantisation(float(tensor.quantization.scale[0]), int(tensor.quantization.zeroPoint[0]))


def _refuse(_: _Step) -> Node:
    raise _UnreadableError


def _conv(step: _Step, depthwise: bool) -> Node:
    options, source, quant = step.options, step.operands[0], step.output.quant
    weights = step.constant(1).transpose(3, 1, 2, 0) if depthwise else step.constant(1)
    groups = source.shape[CHANNELS] // weights.shape[CHANNELS]
    if groups > 1 and not depthwise:
        raise _UnreadableError
    window = Window(
        weights.shape[1:3], (options.strideH, options.strideW), (options.dilationHFactor, options.dilationWFactor)
    )
    return step.make(
        ops.Conv,
        weights=weights,
        bias=step.constant(2) if step.operands[2:] else np.zeros(len(weights), np.int32 if quant else weights.dtype),
        weight_scales=np.resize(
            np.array(step.tensors[1].quantization.scale if quant else [], np.float32), len(weights) if quant else 0
        ),
        window=window.with_same_pads(source.shape) if options.padding == schema.Padding.SAME else window,
        groups=groups,
    )


def _pool(step: _Step, operator: type[ops.Pool]) -> Node:
    options = step.options
    if options.padding != schema.Padding.VALID:
        raise _UnreadableError
    window = Window((options.filterHeight, options.filterWidth), (options.strideH, options.strideW))
    return step.make(operator, window=window)


def _slice(step: _Step, strides: np.ndarray) -> Node:
    spans = zip(step.constant(1).tolist(), step.output.shape, strides.tolist(), strict=True)
    return step.make(ops.Slice, slices=tuple(slice(a, a + (n - 1) * stride + 1, stride) for a, n, stride in spans))


def _concat(step: _Step) -> Node:
    """The library's concatenation has no fused activation, so one becomes a node of its own."""
    joined = step.make(ops.Concat, inputs=tuple(step.operands), axis=step.options.axis % len(step.output.shape))
    if step.activation == "none":
        return joined
    return step.make(ops.FUSIBLE[step.activation], inputs=(joined.but(name=""),))


def _four_axes(node: Node) -> Node:
    shape = (1,) * (4 - len(node.shape)) + node.shape
    if isinstance(node, ops.Const):
        return node.but(shape=shape, value=node.value.reshape(shape))
    return ops.reshape(node, shape)


def _binary(step: _Step, operator: type[ops.Binary]) -> Node:
    """Give both operands and the result four axes, as the kernels expect. The converter moves reshapes across them."""
    operands = tuple(map(_four_axes, step.operands))
    result = step.make(operator, inputs=operands, shape=np.broadcast_shapes(*(x.shape for x in operands)))
    return ops.reshape(result, step.output.shape)


def _matmul(step: _Step) -> Node:
    """The export writes FULLY_CONNECTED in float only for a product of two signals, and with no bias."""
    if step.output.quant or [len(x.shape) for x in step.operands] != [4, 2, 1] or step.constant(2).any():
        raise _UnreadableError
    left, right = step.operands[:2]
    return step.make(ops.MatMul, inputs=(left, ops.reshape(right, (1, 1, *right.shape))))


def _reciprocal(step: _Step) -> Node:
    if (step.constant(0) != 1).any():
        raise _UnreadableError
    return step.make(ops.Reciprocal, inputs=(step.operands[1],))


def _plain(operator: type[Node]) -> Callable[[_Step], Node]:
    return lambda step: step.make(operator)


READERS: dict[str, Callable[[_Step], Node]] = {
    **{operator.builtin: _plain(operator) for operator in operators_in(ops.Lookup)},
    **dict.fromkeys(("RESHAPE", "SQUEEZE", "EXPAND_DIMS"), _plain(ops.Reshape)),
    "SOFTMAX": _plain(ops.Softmax),
    "LEAKY_RELU": lambda step: step.make(ops.LeakyRelu, alpha=step.options.alpha),
    "CONV_2D": lambda step: _conv(step, depthwise=False),
    "DEPTHWISE_CONV_2D": lambda step: _conv(step, depthwise=True),
    "MAX_POOL_2D": lambda step: _pool(step, ops.MaxPool),
    "AVERAGE_POOL_2D": lambda step: _pool(step, ops.AveragePool),
    "ADD": lambda step: _binary(step, ops.Add),
    "MUL": lambda step: _binary(step, ops.Mul),
    "DIV": _reciprocal,
    "FULLY_CONNECTED": _matmul,
    "CONCATENATION": _concat,
    # Of a constant, it only widens float16 weights, which the graph keeps as they are.
    "DEQUANTIZE": lambda step: (
        step.operands[0] if isinstance(step.operands[0], ops.Const) else step.make(ops.Dequantise)
    ),
    "TRANSPOSE": lambda step: step.make(ops.Transpose, perm=tuple(step.constant(1).tolist())),
    "PAD": lambda step: step.make(ops.Pad, pads=tuple(map(tuple, step.constant(1).tolist()))),
    "SLICE": lambda step: _slice(step, np.ones(len(step.output.shape), int)),
    "STRIDED_SLICE": lambda step: _slice(step, step.constant(3)),
    "GATHER": lambda step: step.make(
        ops.Gather, axis=step.options.axis % len(step.output.shape), index=step.constant(1).astype(np.int32)
    ),
}
