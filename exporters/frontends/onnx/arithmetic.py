"""Elementwise arithmetic and activations, in terms of those that the Arduino library has."""

import math
from collections.abc import Callable

import numpy as np

from exporters.frontends.onnx.algebra import absolute, elementwise, multiply, scaled, subtract, total
from exporters.frontends.onnx.call import Call, Converter, UnsupportedError
from exporters.graph import Node, ops
from exporters.graph.layouts import layout, positions, rearrange

# erf(x) = tanh(x (a + b x^2 + c x^4)) to within 4e-5 up to the limit, where erf is 1 to that accuracy.
_ERF_POLYNOMIAL = (1.12814338, 0.10408119, -0.00178648)
_ERF_LIMIT = 3.2
_WIDEST_CLIP = 1e3  # squeezing a wider range into a ReLU6 would leave too few digits for ordinary values


def _batch_norm(call: Call) -> Node:
    if call.attribute("training_mode", 0):
        raise UnsupportedError("it is in training mode; call eval() before exporting")
    gain, offset, mean, variance = (call.constant(i).reshape(-1, *[1] * (len(call.shape) - 2)) for i in range(1, 5))
    scale = gain / np.sqrt(variance + call.attribute("epsilon", 1e-5))
    return scaled(call.signal(), scale, offset - mean * scale, call.name)


def _unary(compute: Callable[[Node, Call], Node]) -> Converter:
    return lambda call: elementwise(call.signal(), lambda x: compute(x, call))


def _plain(operator: type[ops.Activation]) -> Converter:
    return _unary(lambda x, call: ops.activation(operator, x, call.name))


def _clipped(x: Node, low: float, high: float, name: str) -> Node:
    if math.isinf(low) and math.isinf(high):
        return x
    if math.isinf(high):
        return ops.affine(ops.activation(ops.Relu, ops.affine(x, shift=-low), name), shift=low)
    if math.isinf(low):
        return ops.affine(_clipped(ops.affine(x, -1.0), -high, math.inf, name), -1.0)
    if low >= high:
        raise UnsupportedError("its range is empty")
    if high - low > _WIDEST_CLIP:
        above = ops.affine(ops.activation(ops.Relu, ops.affine(x, shift=-high)), -1.0)
        below = ops.activation(ops.Relu, ops.affine(x, -1.0, low))
        floored = ops.binary(ops.Add, x, below) if low < 0 else _clipped(x, low, math.inf, "")
        return ops.binary(ops.Add, floored, above, name)
    gain = 6 / (high - low)
    return ops.affine(ops.activation(ops.Relu6, ops.affine(x, gain, -low * gain), name), 1 / gain, low)


def _clip(x: Node, call: Call) -> Node:
    low, high = call.constant(1, -math.inf).item(), call.constant(2, math.inf).item()
    # Exporters write the largest float for a missing bound.
    return _clipped(x, -math.inf if low < -1e30 else low, math.inf if high > 1e30 else high, call.name)


def _negative_part(x: Node) -> Node:
    return ops.activation(ops.Relu, ops.affine(x, -1.0))


def _elu(x: Node, alpha: float, gain: float, name: str) -> Node:
    """`alpha * elu(x)` is right below zero; a ReLU corrects the slope above."""
    if alpha == 1:
        return ops.affine(ops.activation(ops.Elu, x, name), gain)
    below = ops.affine(ops.activation(ops.Elu, x), gain * alpha)
    return ops.binary(ops.Add, below, ops.affine(ops.activation(ops.Relu, x), gain * (1 - alpha)), name)


def _prelu(call: Call) -> Node:
    def compute(x: Node, slope: np.ndarray) -> Node:
        if np.ptp(slope) == 0 and 0 < slope.flat[0] < 1:
            return ops.activation(ops.LeakyRelu, x, call.name, alpha=float(slope.flat[0]))
        return ops.binary(ops.Add, ops.activation(ops.Relu, x), ops.affine(_negative_part(x), -slope), call.name)

    slope = call.constant(1) if call.proto.op_type == "PRelu" else np.asarray(call.attribute("alpha", 0.01))
    return elementwise(call.signal(), compute, slope)


def _erf(x: Node, name: str) -> Node:
    a, b, c = _ERF_POLYNOMIAL
    x = _clipped(x, -_ERF_LIMIT, _ERF_LIMIT, "")
    square = ops.binary(ops.Mul, x, x)
    factor = ops.affine(ops.binary(ops.Mul, square, ops.affine(square, c, b)), shift=a)
    return ops.activation(ops.Tanh, ops.binary(ops.Mul, x, factor), name)


def _gelu(x: Node, call: Call) -> Node:
    if call.attribute("approximate", "none") == "tanh":
        gain, bounded = math.sqrt(2 / math.pi), _clipped(x, -5.0, 5.0, "")
        factor = ops.affine(ops.binary(ops.Mul, bounded, bounded), 0.044715 * gain, gain)
        gate = ops.activation(ops.Tanh, ops.binary(ops.Mul, bounded, factor))
    else:
        gate = _erf(ops.affine(x, math.sqrt(0.5)), "")
    return ops.binary(ops.Mul, x, ops.affine(gate, 0.5, 0.5), call.name)


def softmax(node: Node, axis: int, name: str) -> Node:
    rows = rearrange(node, lambda index: np.moveaxis(index, axis, -1).reshape(1, 1, -1, index.shape[axis]))
    moved = np.moveaxis(positions(node.shape), axis, -1).shape
    return layout(ops.activation(ops.Softmax, rows, name), np.moveaxis(positions(moved), -1, axis))


CONVERTERS: dict[str, Converter] = {
    **dict.fromkeys(("Add", "Sum"), lambda call: total(call.values, call.name)),
    "Sub": lambda call: subtract(call.values[0], call.values[1], call.name),
    "Mul": lambda call: multiply(call.values[0], call.values[1], call.name),
    "Neg": lambda call: scaled(call.signal(), -1.0, name=call.name),
    "Abs": lambda call: absolute(call.signal(), call.name),
    "BatchNormalization": _batch_norm,
    "Relu": _plain(ops.Relu),
    "Sigmoid": _plain(ops.Logistic),
    "Tanh": _plain(ops.Tanh),
    "HardSwish": _plain(ops.HardSwish),
    "HardSigmoid": _unary(
        lambda x, call: _clipped(
            ops.affine(x, call.attribute("alpha", 0.2), call.attribute("beta", 0.5)), 0.0, 1.0, call.name
        )
    ),
    "Clip": _unary(_clip),
    "LeakyRelu": _prelu,
    "PRelu": _prelu,
    "Elu": _unary(lambda x, call: _elu(x, call.attribute("alpha", 1.0), 1.0, call.name)),
    "Selu": _unary(
        lambda x, call: _elu(x, call.attribute("alpha", 1.6732632), call.attribute("gamma", 1.050701), call.name)
    ),
    "Erf": _unary(lambda x, call: _erf(x, call.name)),
    "Gelu": _unary(_gelu),
    "Softmax": lambda call: softmax(call.signal(), call.attribute("axis", -1), call.name),
}
