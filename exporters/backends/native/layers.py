"""Which kernel runs each operator, in int8, in int16 and in float."""

from collections.abc import Callable
from typing import Any

from exporters.backends.native import int16_layers, matmul_layers
from exporters.backends.native import plain_layers as plain
from exporters.backends.native.attention_layers import float_attention_layer, int8_attention_layer
from exporters.backends.native.conv_layers import float_conv_layer, int8_conv_layer
from exporters.backends.native.int16_conv_layers import int16_conv_layer
from exporters.backends.native.layer import Layer, Site, call
from exporters.backends.native.recurrent_layers import recurrent_layer
from exporters.graph import Node, ops
from exporters.graph.table import OperatorTable, operators_in

MakeLayer = Callable[[Any], Layer]


def layer_for(node: Node) -> Layer:
    if not node.quant:
        return FLOAT_LAYERS[node](node)
    return (INT16_LAYERS if 16 in (node.bits, node.source.bits) else INT8_LAYERS)[node](node)


def _calls(emit: Callable[[Any, Site], list[str]], in_place: bool = False) -> MakeLayer:
    def make(node: Node) -> Layer:
        overwrites = in_place and node.source.shape == node.shape and node.source.nbytes == node.nbytes
        return Layer(node.name, node.inputs, node, lambda site: emit(node, site), in_place=overwrites)

    return make


_MOVES: dict[type[Node], MakeLayer] = {
    ops.Slice: _calls(plain.crop),
    ops.Transpose: _calls(plain.transpose),
    ops.Concat: _calls(plain.concat),
    ops.Pad: _calls(plain.pad),
    ops.Gather: _calls(plain.gather),
    ops.Pick: _calls(plain.gather),
}
_NO_LAYER = ops.PORTS | ops.REWRITTEN | {ops.Reshape: "it shares its source's memory"}

INT8_LAYERS = OperatorTable[MakeLayer](
    "The native engine, in int8,",
    {
        **_MOVES,
        **dict.fromkeys(operators_in(ops.Lookup), _calls(plain.lookup_s8, in_place=True)),
        ops.Conv: int8_conv_layer,
        **dict.fromkeys(ops.RECURRENT, recurrent_layer),
        ops.Add: _calls(plain.integer_add, in_place=True),
        ops.Mul: _calls(plain.mul_s8, in_place=True),
        **dict.fromkeys((ops.MaxPool, ops.AveragePool), _calls(plain.integer_pool)),
        ops.Softmax: _calls(plain.softmax_s8),
        ops.LookupTable: _calls(plain.lookup_s8, in_place=True),
        ops.MatMul: matmul_layers.int8_matmul_layer,
        ops.Attention: int8_attention_layer,
        ops.Quantise: _calls(plain.quantise),
    },
    absent=_NO_LAYER | ops.NATIVE_ONLY | dict.fromkeys((ops.Dequantise, ops.FineSoftmax), "it makes float"),
)
INT16_LAYERS = OperatorTable[MakeLayer](
    "The native engine, in int16,",
    {
        **_MOVES,
        ops.Conv: int16_conv_layer,
        ops.Add: _calls(plain.integer_add, in_place=True),
        ops.Mul: _calls(int16_layers.mul, in_place=True),
        ops.MaxPool: _calls(plain.integer_pool),
        ops.LeakyRelu: _calls(int16_layers.leaky_relu, in_place=True),
        **dict.fromkeys((ops.Logistic, ops.Tanh), _calls(int16_layers.sigmoid, in_place=True)),
        ops.Softmax: _calls(int16_layers.softmax),
        ops.LookupTable: _calls(int16_layers.lookup, in_place=True),
        ops.Requantise: _calls(int16_layers.requantise, in_place=True),
        ops.Quantise: _calls(int16_layers.quantise),
    },
    absent=_NO_LAYER
    | ops.NATIVE_ONLY
    | dict.fromkeys((ops.Dequantise, ops.FineSoftmax), "it makes float")
    | dict.fromkeys((ops.MatMul, ops.Attention, ops.AveragePool, *ops.RECURRENT), "it stays in float")
    | dict.fromkeys(
        (function for function in operators_in(ops.Activation) if not function.has_int16_kernel),
        "the quantiser makes it a leaky ReLU or a lookup table",
    ),
)
FLOAT_LAYERS = OperatorTable[MakeLayer](
    "The native engine, in float,",
    {
        **_MOVES,
        # An activation that the C lacks does not compile, since its name must be in sm_activation.
        **dict.fromkeys(operators_in(ops.Activation), _calls(plain.activation_f32, in_place=True)),
        ops.Conv: float_conv_layer,
        **dict.fromkeys(ops.RECURRENT, recurrent_layer),
        **dict.fromkeys((ops.Add, ops.Mul), _calls(plain.binary_f32, in_place=True)),
        **dict.fromkeys((ops.MaxPool, ops.AveragePool), _calls(plain.pool_f32)),
        ops.Softmax: _calls(plain.softmax_f32),
        ops.MatMul: _calls(matmul_layers.matmul_f32),
        ops.Attention: float_attention_layer,
        ops.FineSoftmax: _calls(plain.fine_softmax),
        ops.Dequantise: _calls(plain.dequantise),
        ops.Narrow: _calls(lambda node, site: [call("sm_narrow_f32", node.size, *site.inputs, site.output)]),
        ops.Widen: _calls(lambda node, site: [call("sm_widen_f16", node.size, *site.inputs, site.output)]),
    },
    absent=_NO_LAYER
    | dict.fromkeys((ops.Requantise, ops.Quantise), "it makes integers")
    | {ops.LookupTable: "in float its steps are nodes"},
)
