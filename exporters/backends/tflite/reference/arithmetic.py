"""Arithmetic on two tensors, value by value, and reductions."""

import math
from collections.abc import Callable

import numpy as np

from exporters.backends.tflite.reference import rounding
from exporters.backends.tflite.reference.rounding import Function, centred, clamp, scale_of, stored, times
from exporters.frontends.onnx.call import UnsupportedError
from exporters.frontends.tflite.file import Operator

_HEADROOMS = {"int8": 1 << 20, "int16": 1 << 15}  # terms are raised by this before they are brought to one scale


def _in_float(function: Function, operator: Operator) -> Function:
    if operator.output.dtype != "float32":
        raise UnsupportedError(f"it computes in {operator.output.dtype}")
    activated = clamp(operator)
    return lambda a, b: activated(function(a, b))


def _sum(function: Function, precision: type, operator: Operator) -> Function:
    """TFLite Micro works out ADD's multipliers in float64, and SUB's in float32."""
    left, right, output = operator.operand(0), operator.operand(1), operator.output
    if output.dtype not in _HEADROOMS:
        return _in_float(function, operator)
    left_scale, right_scale, scale = (precision(tensor.scales[0]) for tensor in (left, right, output))
    headroom = _HEADROOMS[output.dtype]
    common, activated = 2 * max(left_scale, right_scale), clamp(operator)

    def run(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        first = times(centred(a, left) * headroom, left_scale / common)
        second = times(centred(b, right) * headroom, right_scale / common)
        return activated(stored(times(function(first, second), common / (headroom * scale)), output))

    return run


def _product(operator: Operator) -> Function:
    left, right, output = operator.operand(0), operator.operand(1), operator.output
    if output.dtype != "int8":
        return _in_float(np.multiply, operator)
    gain, activated = scale_of(left) * scale_of(right) / scale_of(output), clamp(operator)
    return lambda a, b: activated(stored(times(centred(a, left) * centred(b, right), gain), output))


def _prelu(operator: Operator) -> Function:
    source, slopes, output = operator.operand(0), operator.operand(1), operator.output
    if output.dtype != "int8":
        raise UnsupportedError(f"it computes in {output.dtype}")
    gain_above, gain_below = scale_of(source) / scale_of(output), scale_of(source) * scale_of(slopes) / scale_of(output)

    def run(levels: np.ndarray, slope: np.ndarray) -> np.ndarray:
        x = centred(levels, source)
        return stored(np.where(x >= 0, times(x, gain_above), times(x * centred(slope, slopes), gain_below)), output)

    return run


def _total(operator: Operator) -> Function:
    """MEAN folds its division into the multiplier."""
    source, output, axes = operator.operand(), operator.output, tuple(operator.axes())
    if source.dtype != "int8":
        raise UnsupportedError(f"it computes in {source.dtype}")
    count = math.prod(source.shape[axis] for axis in axes) if operator.kind == "MEAN" else 1
    multiplier, shift = rounding.multiplier_and_shift(scale_of(source) / scale_of(output))
    extra = min(count.bit_length() - 1, 31 + shift)
    multiplier, shift = (multiplier << extra) // count, shift - extra
    return lambda x, _: stored(rounding.scaled(centred(x, source).sum(axes, keepdims=True), multiplier, shift), output)


def _largest(operator: Operator) -> Function:
    axes = tuple(operator.axes())
    return lambda x, _: x.max(axes, keepdims=True)


KERNELS: dict[str, Callable[[Operator], Function]] = {
    "ADD": lambda operator: _sum(np.add, np.float64, operator),
    "SUB": lambda operator: _sum(np.subtract, np.float32, operator),
    "MUL": _product,
    "DIV": lambda operator: _in_float(np.divide, operator),
    "MAXIMUM": lambda _: lambda a, b: np.where(a > b, a, b),
    "MINIMUM": lambda _: lambda a, b: np.where(a < b, a, b),
    "PRELU": _prelu,
    "LESS": lambda _: np.less,
    "MEAN": _total,
    "SUM": _total,
    "REDUCE_MAX": _largest,
}
