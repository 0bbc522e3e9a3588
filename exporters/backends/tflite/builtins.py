"""Each operator as one of TFLite's builtins."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from exporters.backends.tflite.lowering import SPELT_OUT
from exporters.frontends.tflite.schema import FUSED_ACTIVATIONS, new_table, schema
from exporters.graph import ops
from exporters.graph.table import OperatorTable, operators_in


class Operand(NamedTuple):
    value: np.ndarray
    scales: Sequence[float] = ()
    axis: int = 0  # along which the scales run


class Builtin(NamedTuple):
    name: str
    options: Any = None
    constants: Sequence[Operand] = ()  # these follow the node's own inputs
    constants_first: bool = False


def _integers(*lists: Any) -> list[Operand]:
    return [Operand(np.array(values, np.int32)) for values in lists]


def _fusing(kind: str, node: ops.Fusing, **fields: Any) -> Any:
    return new_table(kind, fusedActivationFunction=FUSED_ACTIVATIONS[node.activation], **fields)


def _sliding(kind: str, node: ops.Sliding, **fields: Any) -> Any:
    padding = schema.Padding.SAME if node.window.padded else schema.Padding.VALID
    return _fusing(kind, node, padding=padding, strideH=node.window.stride[0], strideW=node.window.stride[1], **fields)


def _conv(node: ops.Conv) -> Builtin:
    scales, bias = (
        node.weight_scales.tolist(),
        Operand(node.bias, (node.weight_scales * np.float32(node.source.scale)).tolist()),
    )
    if node.fully_connected:
        weights = Operand(node.weights.reshape(len(node.weights), -1), scales[:1])
        options = _fusing("FullyConnectedOptions", node, keepNumDims=True)
        return Builtin("FULLY_CONNECTED", options, [weights, Operand(node.bias, bias.scales[:1])])
    fields = {"dilationHFactor": node.window.dilation[0], "dilationWFactor": node.window.dilation[1]}
    if node.groups == 1:
        return Builtin("CONV_2D", _sliding("Conv2DOptions", node, **fields), [Operand(node.weights, scales), bias])
    options = _sliding("DepthwiseConv2DOptions", node, depthMultiplier=len(node.weights) // node.groups, **fields)
    return Builtin("DEPTHWISE_CONV_2D", options, [Operand(node.weights.transpose(3, 1, 2, 0), scales, axis=3), bias])


def _pool(name: str, node: ops.Pool) -> Builtin:
    height, time = node.window.kernel
    return Builtin(name, _sliding("Pool2DOptions", node, filterHeight=height, filterWidth=time))


def _slice(node: ops.Slice) -> Builtin:
    bounds = zip(*((span.start, span.stop, span.step) for span in node.slices), strict=True)
    return Builtin("STRIDED_SLICE", new_table("StridedSliceOptions"), _integers(*bounds))


def _matmul(node: ops.MatMul) -> Builtin:
    """Of one pair of matrices; see lowering.py."""
    scales = [node.source.scale * node.inputs[1].scale] if node.quant else []
    no_bias = Operand(np.zeros(node.shape[-1], np.int32 if node.quant else np.float32), scales)
    return Builtin("FULLY_CONNECTED", new_table("FullyConnectedOptions", keepNumDims=True), [no_bias])


def _reciprocal(node: ops.Reciprocal) -> Builtin:
    one = Operand(np.ones((1,) * len(node.shape), np.float32))
    return Builtin(node.builtin, new_table("DivOptions"), [one], constants_first=True)


BUILTINS = OperatorTable[Callable[[Any], Builtin]](
    "TFLite",
    {
        **dict.fromkeys(operators_in(ops.Lookup), lambda node: Builtin(node.builtin)),
        ops.LeakyRelu: lambda node: Builtin(node.builtin, new_table("LeakyReluOptions", alpha=node.alpha)),
        ops.Softmax: lambda _: Builtin("SOFTMAX", new_table("SoftmaxOptions", beta=1.0)),
        ops.Dequantise: lambda _: Builtin("DEQUANTIZE"),
        ops.Quantise: lambda _: Builtin("QUANTIZE"),
        ops.Reciprocal: _reciprocal,
        ops.MatMul: _matmul,
        ops.Conv: _conv,
        ops.MaxPool: lambda node: _pool("MAX_POOL_2D", node),
        ops.AveragePool: lambda node: _pool("AVERAGE_POOL_2D", node),
        ops.Add: lambda node: Builtin("ADD", _fusing("AddOptions", node)),
        ops.Mul: lambda node: Builtin("MUL", _fusing("MulOptions", node)),
        ops.Concat: lambda node: Builtin("CONCATENATION", new_table("ConcatenationOptions", axis=node.axis)),
        ops.Reshape: lambda node: Builtin("RESHAPE", None, _integers(node.shape)),
        ops.Transpose: lambda node: Builtin("TRANSPOSE", None, _integers(node.perm)),
        ops.Pad: lambda node: Builtin("PAD", None, _integers(node.pads)),
        ops.Gather: lambda node: Builtin("GATHER", new_table("GatherOptions", axis=node.axis), _integers(node.index)),
        ops.Pick: lambda node: Builtin("GATHER", new_table("GatherOptions", axis=node.axis)),
        ops.Slice: _slice,
    },
    absent=ops.PORTS
    | ops.NATIVE_ONLY
    | ops.REWRITTEN
    | dict.fromkeys(SPELT_OUT, "lowering.py spells it out")
    | dict.fromkeys(ops.RECURRENT, "recurrent.py writes it as a loop")
    | {ops.Attention: "attention.py writes it as a loop"},
)
