"""TFLite's fixed-point arithmetic. A Qn number is an int32 with n bits after the point; arrays of them are int64."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from exporters.frontends.tflite.file import Operator, Tensor
from exporters.frontends.tflite.schema import schema

ONE = 1 << 31
Function = Callable[..., Any]  # from an operator's input arrays to its output, or a list of them

_LARGEST = np.finfo(np.float32).max
_FUSED_LIMITS = {
    schema.ActivationFunctionType.RELU: (0, _LARGEST),
    schema.ActivationFunctionType.RELU6: (0, 6),
    schema.ActivationFunctionType.RELU_N1_TO_1: (-1, 1),
}


def multiplier_and_shift(real: float) -> tuple[int, int]:
    """`real` as a Q31 fraction times a power of two."""
    fraction, shift = math.frexp(real)
    multiplier = int(math.copysign(math.floor(abs(fraction) * ONE + 0.5), fraction))
    if multiplier == ONE:
        multiplier, shift = multiplier // 2, shift + 1
    return (0, 0) if shift < -31 else (multiplier, shift)


def wrapped(value: Any) -> Any:
    return ((value + ONE) & (2 * ONE - 1)) - ONE


def high_product(a: Any, b: Any) -> Any:
    return (a * b + (1 << 30)) >> 31


def round_shift(value: Any, bits: Any) -> Any:
    """Halves go away from zero."""
    return (value + (1 << bits >> 1) - ((value < 0) & (bits > 0))) >> bits


def scaled(values: np.ndarray, multiplier: Any, shift: Any) -> np.ndarray:
    """Rounded twice: after the product, and after the shift."""
    raised = wrapped(values << np.maximum(shift, 0)) if np.any(shift > 0) else values
    return round_shift(high_product(raised, multiplier), np.maximum(-shift, 0))


def times(values: np.ndarray, real: Any) -> np.ndarray:
    return scaled(values, *multiplier_and_shift(float(real)))


def nearest(values: Any) -> np.ndarray:
    """Floats as int32, with halves away from zero. One that does not fit gives the lowest, as on x86."""
    wide = np.asarray(values, np.float64)
    whole = np.trunc(wide + np.copysign(0.5, wide))
    return np.where(np.abs(whole) < ONE, whole, -ONE).astype(np.int64)


def scale_of(tensor: Tensor) -> float:
    return float(tensor.scales[0])


def centred(values: np.ndarray, tensor: Tensor) -> np.ndarray:
    return values.astype(np.int64) - tensor.zero_points[0]


def stored(steps: np.ndarray, tensor: Tensor) -> np.ndarray:
    """Steps from zero, as the tensor's levels."""
    limits = np.iinfo(tensor.dtype)
    return wrapped(steps + tensor.zero_points[0]).clip(limits.min, limits.max).astype(tensor.dtype)


def clamp(operator: Operator) -> Function:
    """Applies the operator's fused activation, to floats or to levels."""
    output, fused = operator.output, getattr(operator.options, "fusedActivationFunction", 0)
    low, high = limits = np.array(_FUSED_LIMITS.get(fused, (-_LARGEST, _LARGEST)), np.float32)
    if output.quantised:
        low, high = stored(nearest((limits / output.scales[0]).clip(-(2**30), 2**30)), output)
    return lambda values: np.minimum(np.maximum(values, low), high)


def exponential(value: np.ndarray, bits: int) -> np.ndarray:
    """In Q31, of a Q`bits` value that is not positive.

    A series around -1/8 covers the last quarter; each set bit of the rest is one more constant factor.
    """
    quarter = 1 << (bits - 2)
    fraction = value % quarter - quarter
    x = (fraction << (31 - bits)) + (1 << 28)
    square = high_product(x, x)
    higher = high_product(round_shift(high_product(square, square), 2) + high_product(square, x), round(ONE / 3))
    centre = round(math.exp(-1 / 8) * ONE)
    result = centre + high_product(centre, x + round_shift(higher + square, 1))
    for bit in range(33 - bits):
        factor = round(math.exp(-(2.0 ** (bit - 2))) * ONE)
        result = np.where((fraction - value) & (quarter << bit), high_product(result, factor), result)
    return np.where(value == 0, ONE - 1, result)


def two_over_one_plus(x: np.ndarray) -> np.ndarray:
    """In Q29, of a Q31 value that is not negative, by three Newton steps."""
    half = (x + ONE) >> 1
    estimate = round(48 / 17 * 2**29) + high_product(half, round(-32 / 17 * 2**29))
    for _ in range(3):
        estimate = estimate + 4 * high_product(estimate, (1 << 29) - high_product(half, estimate))
    return estimate


def one_over_one_plus(x: np.ndarray) -> np.ndarray:
    return np.minimum(2 * two_over_one_plus(x), ONE - 1)


def softmax_exponentials(scale: float) -> np.ndarray:
    """exp(-steps * scale) in Q31 for 0 to 255 steps, with the rounding of TFLite's fixed-point softmax."""
    multiplier, shift = multiplier_and_shift(min(scale * (1 << 26), ONE - 1.0))
    steps, radius = np.arange(256, dtype=np.int64), math.floor(31 * 2.0 ** (26 - shift))
    return np.where(steps <= radius, exponential(scaled(-steps, multiplier, shift), 26), 0).astype(np.int32)
