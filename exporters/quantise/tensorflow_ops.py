"""Each operator in TensorFlow, for its converter. The module comes as an argument, since importing it takes seconds."""

from collections.abc import Callable
from typing import Any

from exporters.graph import Node, ops
from exporters.graph.table import OperatorTable


def build(tf: Any, node: Node, inputs: list[Any]) -> Any:
    result = BUILDERS[node](tf, node, *inputs)
    fused = node.activation if isinstance(node, ops.Fusing) else "none"
    return result if fused == "none" else getattr(tf.nn, fused)(result)


def _conv(tf: Any, node: ops.Conv, x: Any) -> Any:
    # The raw operators take a dilation as it is; the usual wrappers would add SPACE_TO_BATCH_ND.
    window, weights = node.window, node.weights.transpose(1, 2, 3, 0)
    arguments = {
        "input": tf.pad(x, ((0, 0), *window.pads, (0, 0))) if window.padded else x,
        "strides": (1, *window.stride, 1),
        "dilations": (1, *window.dilation, 1),
        "padding": "VALID",
    }
    if node.groups == 1:
        sums = tf.raw_ops.Conv2D(filter=weights, **arguments)
    else:
        sums = tf.raw_ops.DepthwiseConv2dNative(filter=weights.reshape(*window.kernel, node.groups, -1), **arguments)
    return tf.nn.bias_add(sums, node.bias)


def _slice(tf: Any, node: ops.Slice, x: Any) -> Any:
    return tf.strided_slice(x, *zip(*((span.start, span.stop, span.step) for span in node.slices), strict=True))


BUILDERS = OperatorTable[Callable[..., Any]](
    "TensorFlow's converter",
    {
        ops.Const: lambda tf, node: tf.constant(node.value),
        ops.Conv: _conv,
        ops.MaxPool: lambda tf, node, x: tf.nn.max_pool2d(x, node.window.kernel, node.window.stride, "VALID"),
        ops.AveragePool: lambda tf, node, x: tf.nn.avg_pool2d(x, node.window.kernel, node.window.stride, "VALID"),
        ops.Add: lambda tf, _, x, y: tf.add(x, y),
        ops.Mul: lambda tf, _, x, y: tf.multiply(x, y),
        ops.Concat: lambda tf, node, *parts: tf.concat(list(parts), node.axis),
        ops.Pad: lambda tf, node, x: tf.pad(x, node.pads),
        ops.Slice: _slice,
        ops.Gather: lambda tf, node, x: tf.gather(x, node.index, axis=node.axis),
        ops.Reshape: lambda tf, node, x: tf.reshape(x, node.shape),
        ops.Transpose: lambda tf, node, x: tf.transpose(x, node.perm),
        ops.Softmax: lambda tf, _, x: tf.nn.softmax(x),
        ops.Relu: lambda tf, _, x: tf.nn.relu(x),
        ops.Relu6: lambda tf, _, x: tf.nn.relu6(x),
        ops.LeakyRelu: lambda tf, node, x: tf.nn.leaky_relu(x, node.alpha),
        ops.Elu: lambda tf, _, x: tf.nn.elu(x),
        ops.Logistic: lambda tf, _, x: tf.sigmoid(x),
        ops.Tanh: lambda tf, _, x: tf.nn.tanh(x),
        ops.HardSwish: lambda tf, _, x: x * tf.nn.relu6(x + 3.0) * (1 / 6),  # the converter knows this form
    },
    absent=dict.fromkeys((ops.Input, ops.Outputs), "it computes nothing")
    | dict.fromkeys((ops.Requantise, ops.Quantise, ops.Dequantise, ops.FineSoftmax, ops.Pick), "it is added later")
    | dict.fromkeys(
        (ops.MatMul, ops.Curve, ops.Log, ops.Exp, ops.Sqrt, ops.Reciprocal, ops.Sin), "direct.py converts its graph"
    )
    | dict.fromkeys(ops.RECURRENT, "the converter would unroll it, so direct.py converts its graph")
    | ops.REWRITTEN
    | ops.NATIVE_ONLY,
)
