"""Functions of one value, and softmax, in int16."""

from collections.abc import Callable

import numpy as np

from exporters.backends.tflite.reference import tables
from exporters.backends.tflite.reference.rounding import Function, scale_of, stored, times
from exporters.frontends.tflite.file import Operator

_LOWEST, _HIGHEST = -(2**15), 2**15 - 1


def _sigmoid(operator: Operator) -> Function:
    """tanh(x) is 2 * sigmoid(2 * x) - 1, and both are symmetric, so one table for positive inputs serves both."""
    is_tanh, table = operator.kind == "TANH", tables.sigmoid_table().astype(np.int64)
    multiplier, shift = tables.sigmoid_scaling(scale_of(operator.operand()), is_tanh)
    knot_bits, out_bits = (8, 8) if is_tanh else (9, 10)
    one, last = tables.SIGMOID_ONE << knot_bits, len(table) - 1
    nudge = (1 << out_bits - 1) - (one // 2 if is_tanh else 0)

    def run(levels: np.ndarray) -> np.ndarray:
        x = (levels.astype(np.int64) * multiplier + (1 << shift >> 1)) >> shift
        knots, rest = np.divmod(np.abs(x), 1 << knot_bits)
        inside = knots.clip(max=last - 1)
        line = (table[inside] << knot_bits) + (table[inside + 1] - table[inside]) * rest
        upper = np.where(knots < last, line, one - (1 << out_bits))
        return stored((np.where(x < 0, one - 1 - upper, upper) + nudge) >> out_bits, operator.output)

    return run


def _softmax(operator: Operator) -> Function:
    exponentials, reciprocals = tables.softmax_tables()
    gain = scale_of(operator.operand()) * operator.options.beta / tables.SOFTMAX_STEP

    def run(levels: np.ndarray) -> np.ndarray:
        below = levels.astype(np.int64) - levels.max(-1, keepdims=True)
        powers = tables.interpolated(exponentials, (times(below, gain) + _HIGHEST).clip(_LOWEST, _HIGHEST))
        total = powers.sum(-1, keepdims=True)
        length = np.frexp(total)[1].astype(np.int64)
        fraction = (((total << (31 - length)) + (1 << 13)) >> 14) - (1 << 16) + _LOWEST
        inverse = tables.interpolated(reciprocals, fraction.clip(_LOWEST, _HIGHEST))
        return stored((powers * inverse + (1 << length - 2)) >> (length - 1), operator.output)

    return run


KERNELS: dict[str, Callable[[Operator], Function]] = {"LOGISTIC": _sigmoid, "TANH": _sigmoid, "SOFTMAX": _softmax}
