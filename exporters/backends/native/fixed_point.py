"""The integer constants that TFLite Micro derives from a model's scales when it starts."""

import functools
import math

import numpy as np

from exporters.backends.tflite.interpreter import MicroRunner
from exporters.backends.tflite.reference.rounding import ONE, multiplier_and_shift, wrapped
from exporters.backends.tflite.writer import write_graph
from exporters.graph import Graph, Node, ops


def scaling(bias: int, real: float) -> dict[str, int]:
    """An sm_scaling. A shift of 32 bits gives 0 for every sum, as a multiplier of 0 does."""
    multiplier, shift = multiplier_and_shift(real)
    if multiplier == 0:
        multiplier, shift = ONE // 2, -32
    return {"bias": wrapped(int(bias)), "multiplier": wrapped(2 * multiplier), "shift": shift}


def conv_scalings(conv: ops.Conv, offsets: np.ndarray | int = 0) -> list[dict[str, int]]:
    """For sums over raw input bytes, to which the kernel has also added `offsets`."""
    totals = conv.weights.astype(np.int64).sum((1, 2, 3))
    biases = conv.bias - conv.source.zero_point * totals - offsets
    scales: np.ndarray = conv.weight_scales.astype(np.float32 if conv.fully_connected else np.float64)
    products = scales * conv.source.scale
    return [scaling(bias, float(product) / conv.scale) for bias, product in zip(biases, products, strict=True)]


def int16_conv_scalings(conv: ops.Conv) -> list[dict[str, int]]:
    """Shifts each multiplier up until a product's high word is the output. TFLite uses only 16 of its bits."""
    scalings = []
    for bias, scale in zip(conv.bias.tolist(), conv.weight_scales.tolist(), strict=True):
        multiplier, shift = multiplier_and_shift(scale * conv.source.scale / conv.scale)
        assert -17 <= shift < 0 and abs(bias) < ONE, "the quantiser keeps an int16 filter's gain and bias within these"
        short = min((multiplier + (1 << 15)) >> 16, 2**15 - 1)
        scalings.append({"bias": bias, "multiplier": short << (17 + shift), "shift": 0})
    return scalings


def sums_fit_a_word(conv: ops.Conv) -> bool:
    """Tells whether every int16 input gives sums that fit 32 bits, with their bias."""
    return bool((2**15 * np.abs(conv.weights.astype(np.int64)).sum((1, 2, 3)) + np.abs(conv.bias)).max() < ONE)


def in_float32(value: float) -> float:
    """Rounds a number as a .tflite file stores it."""
    return float(np.float32(value))


def output_range(node: ops.Fusing) -> dict[str, int]:
    """An sm_range, narrowed by a fused activation."""
    highest = 2**15 - 1 if node.bits == 16 else 127
    low = -highest - 1 if node.activation == "none" else node.zero_point
    six = math.floor(float(np.float32(6) / np.float32(node.scale)) + 0.5)
    high = min(highest, node.zero_point + six) if node.activation == "relu6" else highest
    return {"zero_point": node.zero_point, "low": low, "high": high}


def activation_table(node: Node) -> np.ndarray:
    """What TFLite Micro itself makes of each of the 256 inputs, indexed by unsigned byte."""
    shape = (1, 1, 256, 1)
    alone = node.but(inputs=(ops.Input((), shape, "levels", node.source.quant),), shape=shape, name=node.kind)
    return _table(write_graph(Graph(alone.inputs, alone)))


@functools.lru_cache(maxsize=1024)
def _table(tflite: bytes) -> np.ndarray:
    return MicroRunner(tflite).run([np.arange(256, dtype=np.uint8).view(np.int8)]).ravel()
