"""Functions of one value, conversions between types, and softmax."""

import math
from collections.abc import Callable

import numpy as np

from exporters.backends.tflite.reference import int16, rounding
from exporters.backends.tflite.reference.rounding import ONE, Function, centred, nearest, scale_of, stored, times
from exporters.frontends.onnx.call import UnsupportedError
from exporters.frontends.tflite.file import Operator

_LEVELS = np.arange(256, dtype=np.uint8).view(np.int8)
_LOGISTIC_TAIL = -9  # below this, TFLite takes exp(x) for the logistic
Int8Form = Callable[[Operator, np.ndarray], np.ndarray]  # from the input's steps from zero to the output's


def _rounded_once(function: Function) -> Function:
    """Through float64, since NumPy's float32 functions differ from one processor to the next."""
    return lambda x: function(x.astype(np.float64)).astype(np.float32)


_exp, _expm1 = _rounded_once(np.exp), _rounded_once(np.expm1)


def _lookup(in_float: Callable[[Operator], Function], in_int8: Int8Form | None) -> Callable[[Operator], Function]:
    def prepare(operator: Operator) -> Function:
        source = operator.operand()
        if source.dtype == "float32":
            return in_float(operator)
        if source.dtype == "int16" and operator.kind in int16.KERNELS:
            return int16.KERNELS[operator.kind](operator)
        if source.dtype == "int16" and operator.kind == "LEAKY_RELU":
            return lambda x: stored(_leaky_relu(operator, centred(x, source)), operator.output)
        if source.dtype != "int8" or in_int8 is None:
            raise UnsupportedError(f"it computes in {source.dtype}")
        table = stored(in_int8(operator, centred(_LEVELS, source)), operator.output)
        return lambda x: table[x.view(np.uint8)]

    return prepare


def _gain(operator: Operator) -> float:
    return scale_of(operator.operand()) / scale_of(operator.output)


def _relu6(operator: Operator, steps: np.ndarray) -> np.ndarray:
    """TFLite Micro clamps the levels, and never looks at the output's scale."""
    source = operator.operand()
    levels = steps.clip(0, nearest(6 / source.scales[0])) + source.zero_points[0]
    return centred(levels, operator.output)


def _leaky_relu(operator: Operator, steps: np.ndarray) -> np.ndarray:
    slope = scale_of(operator.operand()) * operator.options.alpha / scale_of(operator.output)
    return np.where(steps < 0, times(steps, slope), times(steps, _gain(operator)))


def _elu(operator: Operator, steps: np.ndarray) -> np.ndarray:
    x = steps.astype(np.float32) * operator.operand().scales[0]
    return nearest(np.where(x < 0, _exp(x) - 1, x) * (1 / operator.output.scales[0]))


def _minus_size(operator: Operator, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """-|x| in Q27, and where x is too large for that."""
    multiplier, shift = rounding.multiplier_and_shift(scale_of(operator.operand()) * 2**27)
    beyond = np.abs(steps) >= math.floor(15 * 2.0 ** (27 - shift))
    return -np.abs(rounding.scaled(np.where(beyond, 0, steps), multiplier, shift)), beyond


def _saturated(values: np.ndarray, steps: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    return np.where(beyond, np.where(steps > 0, 256, -256), values)


def _logistic(operator: Operator, steps: np.ndarray) -> np.ndarray:
    x, beyond = _minus_size(operator, steps)
    upper = np.where(x == 0, ONE // 2, rounding.one_over_one_plus(rounding.exponential(x, 27)))
    return _saturated(rounding.round_shift(np.where(steps < 0, ONE - 1 - upper, upper), 23), steps, beyond)


def _tanh(operator: Operator, steps: np.ndarray) -> np.ndarray:
    x, beyond = _minus_size(operator, steps)
    size = 4 * (rounding.two_over_one_plus(rounding.exponential(x, 26)) - (1 << 29))  # read as Q26, x is doubled
    return _saturated(rounding.round_shift(np.sign(steps) * size, 24), steps, beyond)


def _times_q15(values: np.ndarray, multiplier: int) -> np.ndarray:
    return (values * min((multiplier + (1 << 15)) >> 16, 2**15 - 1) + (1 << 14)) >> 15


def _hard_swish(operator: Operator, steps: np.ndarray) -> np.ndarray:
    """All in 16 bits: the value at the output's scale, times a gate that runs from 0 at -3 to 1 at 3."""
    fine, fine_scale = steps << 7, operator.operand().scales[0] / 128
    multiplier, shift = rounding.multiplier_and_shift(float(fine_scale / operator.output.scales[0]))
    if shift > 0:
        raise UnsupportedError("its output's scale is too fine for its input's")
    gate_multiplier, gate_shift = rounding.multiplier_and_shift(float(fine_scale / np.float32(3 / 2**15)))
    gate = _times_q15((fine << max(gate_shift - 1, 0)).clip(-(2**15), 2**15 - 1), gate_multiplier)
    gate = (2 * gate).clip(-(2**15), 2**15 - 1) if gate_shift > 0 else rounding.round_shift(gate, -gate_shift)
    product = ((gate + 2**15) >> 1) * _times_q15(fine, multiplier)
    return rounding.round_shift(np.sign(product) * (np.abs(product) >> 15), -shift)


def _softmax(operator: Operator) -> Function:
    source, output, beta = operator.operand(), operator.output, operator.options.beta

    def in_float(x: np.ndarray) -> np.ndarray:
        powers = _exp((x - x.max(-1, keepdims=True)) * np.float32(beta))
        return powers / powers.cumsum(-1)[..., -1:]

    if source.dtype == "float32":
        return in_float
    if source.dtype == "int16":
        return int16.KERNELS[operator.kind](operator)
    table, bits = rounding.softmax_exponentials(beta * scale_of(source)).astype(np.int64), np.iinfo(output.dtype).bits

    def in_int8(x: np.ndarray) -> np.ndarray:
        powers = table[x.max(-1, keepdims=True).astype(np.int64) - x]
        total = rounding.round_shift(powers, 12).sum(-1, keepdims=True)
        length = np.frexp(total)[1].astype(np.int64)
        inverse = rounding.one_over_one_plus((total << (32 - length)) - ONE)
        return stored(rounding.round_shift(rounding.high_product(inverse, powers), length + 11 - bits), output)

    return in_int8


def _quantise(operator: Operator) -> Function:
    source, output = operator.operand(), operator.output
    if source.dtype == "float32":
        return lambda x: stored(nearest(x / output.scales[0]), output)
    return lambda x: stored(times(centred(x, source), _gain(operator)), output)


def _dequantise(operator: Operator) -> Function:
    source = operator.operand()
    return lambda x: (centred(x, source) * scale_of(source)).astype(np.float32)


KERNELS: dict[str, Callable[[Operator], Function]] = {
    "RELU": _lookup(lambda _: lambda x: np.where(x < 0, 0, x), lambda op, steps: times(steps, _gain(op)).clip(0)),
    "RELU6": _lookup(lambda _: lambda x: np.where(x < 0, 0, np.minimum(x, 6)), _relu6),
    "LEAKY_RELU": _lookup(lambda op: lambda x: np.where(x > 0, x, x * np.float32(op.options.alpha)), _leaky_relu),
    "ELU": _lookup(lambda _: lambda x: np.where(x < 0, _expm1(x), x), _elu),
    "LOGISTIC": _lookup(lambda _: lambda x: np.where(x < _LOGISTIC_TAIL, _exp(x), 1 / (1 + _exp(-x))), _logistic),
    "TANH": _lookup(lambda _: _rounded_once(np.tanh), _tanh),
    "HARD_SWISH": _lookup(lambda _: lambda x: x * (x + 3).clip(0, 6) / 6, _hard_swish),
    "LOG": _lookup(lambda _: _rounded_once(np.log), None),
    "EXP": _lookup(lambda _: _exp, None),
    "SQRT": _lookup(lambda _: np.sqrt, None),
    "FLOOR": _lookup(lambda _: np.floor, None),
    "SIN": _lookup(lambda _: _rounded_once(np.sin), None),
    "SOFTMAX": _softmax,
    "QUANTIZE": _quantise,
    "DEQUANTIZE": _dequantise,
    "CAST": lambda operator: lambda x: x.astype(operator.output.dtype),
}
