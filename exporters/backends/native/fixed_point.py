"""The integer constants that TFLite Micro derives from a model's scales when it starts."""

import functools
import math

import numpy as np

from exporters.backends.tflite.interpreter import MicroRunner
from exporters.backends.tflite.writer import write_graph
from exporters.graph import Graph, Node, ops

_ONE = 1 << 31


def multiplier_and_shift(real: float) -> tuple[int, int]:
    """`real` as a Q31 fraction times a power of two."""
    fraction, shift = math.frexp(real)
    multiplier = math.floor(fraction * _ONE + 0.5)
    if multiplier == _ONE:
        multiplier, shift = multiplier // 2, shift + 1
    return (0, 0) if shift < -31 else (multiplier, shift)


def wrapped(value: int) -> int:
    return (value + _ONE) % (2 * _ONE) - _ONE


def scaling(bias: int, real: float) -> dict[str, int]:
    """An sm_scaling. A shift of 32 bits gives 0 for every sum, as a multiplier of 0 does."""
    multiplier, shift = multiplier_and_shift(real)
    if multiplier == 0:
        multiplier, shift = _ONE // 2, -32
    return {"bias": wrapped(int(bias)), "multiplier": wrapped(2 * multiplier), "shift": shift}


def conv_scalings(conv: ops.Conv, offsets: np.ndarray | int = 0) -> list[dict[str, int]]:
    """For sums over raw input bytes, to which the kernel has also added `offsets`."""
    totals = conv.weights.astype(np.int64).sum((1, 2, 3))
    biases = conv.bias - conv.source.zero_point * totals - offsets
    products = conv.weight_scales.astype(np.float32 if conv.fully_connected else np.float64) * conv.source.scale
    return [scaling(bias, float(product) / conv.scale) for bias, product in zip(biases, products, strict=True)]


def output_range(node: ops.Fusing) -> dict[str, int]:
    """An sm_range, narrowed by a fused activation."""
    low = -128 if node.activation == "none" else max(-128, node.zero_point)
    six = math.floor(float(np.float32(6) / np.float32(node.scale)) + 0.5)
    high = min(127, node.zero_point + six) if node.activation == "relu6" else 127
    return {"zero_point": node.zero_point, "low": low, "high": high}


def activation_table(node: Node) -> np.ndarray:
    """What TFLite Micro itself makes of each of the 256 inputs, indexed by unsigned byte."""
    shape = (1, 1, 256, 1)
    alone = node.but(inputs=(ops.Input((), shape, "levels", node.source.quant),), shape=shape, name=node.kind)
    return _table(write_graph(Graph(alone.inputs, alone)))


@functools.lru_cache(maxsize=1024)
def _table(tflite: bytes) -> np.ndarray:
    return MicroRunner(tflite).run([np.arange(256, dtype=np.uint8).view(np.int8)]).ravel()


def high_product(a: int, b: int) -> int:
    return (a * b + (1 << 30)) >> 31


def round_shift(value: int, bits: int) -> int:
    return (value + (1 << bits >> 1) - (value < 0 < bits)) >> bits


def softmax_exponentials(scale: float) -> np.ndarray:
    """exp(-steps * scale) in Q31 for 0 to 255 steps, with the rounding of TFLite's fixed-point softmax."""
    multiplier, shift = multiplier_and_shift(min(scale * (1 << 26), _ONE - 1.0))
    reach = math.floor(31 * 2.0 ** (26 - shift))
    values = [_exp_q26(high_product(-steps << shift, multiplier)) if steps <= reach else 0 for steps in range(256)]
    return np.array(values, np.int32)


def _exp_q26(value: int) -> int:
    """A series around -1/8 covers the last quarter; each set bit of the rest is one more constant factor."""
    if value == 0:
        return _ONE - 1
    quarter = 1 << 24
    fraction = value % quarter - quarter
    x = fraction * 32 + (1 << 28)
    square = high_product(x, x)
    higher = high_product(round_shift(high_product(square, square), 2) + high_product(square, x), round(_ONE / 3))
    centre = round(math.exp(-1 / 8) * _ONE)
    result = centre + high_product(centre, x + round_shift(higher + square, 1))
    for bit in range(7):
        if (fraction - value) & (quarter << bit):
            result = high_product(result, round(math.exp(-(2.0 ** (bit - 2))) * _ONE))
    return result
