"""The tables and multipliers with which TFLite Micro computes a sigmoid, a tanh and a softmax in int16."""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from exporters.backends.tflite.reference.rounding import nearest

SOFTMAX_STEP = 10 / 65_535  # the table of exponentials runs from -10 to 0
SIGMOID_ONE = 1 << 16
_SIGMOID_KNOTS, _SIGMOID_KNOTS_A_UNIT = 256, 24
_SIGMOID_INPUT_GAIN = 512 * _SIGMOID_KNOTS_A_UNIT
_SEGMENTS = 512


@functools.cache
def sigmoid_table() -> np.ndarray:
    """Gives sigmoid(i / 24) in Q16. Each entry is raised by half of what a straight line misses after it."""
    values = SIGMOID_ONE * special.expit(np.arange(2 * _SIGMOID_KNOTS + 1) / (2 * _SIGMOID_KNOTS_A_UNIT))
    knots, middles = values[::2], values[1::2]
    table = np.rint(knots[:-1] + (middles - (knots[:-1] + knots[1:]) / 2) / 2)
    table[-1] = SIGMOID_ONE - 1
    return table.astype(np.uint16)


def sigmoid_scaling(scale: float, is_tanh: bool) -> tuple[int, int]:
    """Gives the multiplier and the right shift that take an input's levels to places in the sigmoid's table."""
    power = round(math.log2(scale))
    if abs(math.log2(scale) - power) < 1e-3 and power in ((-12, -11) if is_tanh else (-12,)):
        return round(_SIGMOID_INPUT_GAIN * 2.0**power), 0
    multiplier, shift = scale * _SIGMOID_INPUT_GAIN, 0
    while multiplier <= (2**15 - 1) / 2 and shift <= 30:
        multiplier, shift = 2 * multiplier, shift + 1
    return int(multiplier), shift


def interpolated(table: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Looks int16 levels up in a table with an entry for every 128th."""
    knots, table = (levels >> 7) + _SEGMENTS // 2, table.astype(np.int64)
    return table[knots] + (((table[knots + 1] - table[knots]) * (levels & 127) + 64) >> 7)


@functools.cache
def softmax_tables() -> tuple[np.ndarray, np.ndarray]:
    """Gives exp(x) from -10 to 0, and 1 / (1 + x) from 0 to 1."""
    exponentials = _table(lambda x: np.exp(x.astype(np.float64)).astype(np.float32), -10, 0)
    return exponentials, _table(lambda x: 1 / (1 + x), 0, 1)


def _table(function: Callable[[np.ndarray], np.ndarray], first: float, last: float) -> np.ndarray:
    """Tabulates in Q15 and in float32, as TFLite does, with half of each segment's error at its middle taken off."""
    places = np.linspace(first, last, 2 * _SEGMENTS + 1, dtype=np.float32)
    values = function(places) * np.float32(2**15)
    knots, middles = nearest(values[::2]), nearest(values[1::2])
    errors = nearest((values[2::2] + knots[:-1].astype(np.float32)) / 2) - middles
    knots[:-1] -= nearest(errors / 2)
    return knots.clip(-(2**15), 2**15 - 1).astype(np.int16)
