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
