"""Runs a .tflite beside the float graph it came from, and measures each layer's quantisation error."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from exporters.backends.tflite.interpreter import MicroRunner
from exporters.bundle import Port
from exporters.graph import CHANNELS, HEIGHT, TIME, Graph, Node
from exporters.graph.execute import Inputs, activations, spread
from exporters.quantise.scales import useful_ranges

# The largest RMS error of a layer, as a share of its values' standard deviation.
ERROR_LIMITS = {"int8": 0.2, "int16": 0.2, "float16": 0.02, "float32": 0.002}
MIN_AGREEMENT = 0.98  # the share of equal labels that `parity` asks for, and so what the fallback aims at
MAX_WINDOWS = 16

_LEAST_VARIANCE = 1e-2  # of the mean square
_TILE = re.compile(r"(.*?)(?:@(\d+))?")


@dataclass(frozen=True)
class LayerError:
    name: str
    error: float  # RMS, as a share of the layer's standard deviation


def layer_errors(tflite: bytes, ports: tuple[Port, ...], graph: Graph, inputs: Inputs) -> list[LayerError]:
    """Gives the error of each layer that both have by name, in running order from the inputs on."""
    runner, nodes = MicroRunner(tflite, keep_layers=True), {node.name: node for node in graph.nodes if node.name}
    sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(4))
    useful = useful_ranges(graph)
    for window in zip(*spread(inputs, MAX_WINDOWS), strict=True):
        expected = activations(graph, window)
        encoded = [port.encode(values) for port, values in zip(ports, window, strict=True)]
        runner.run(encoded)
        given = [(node.name, port.decode(x)) for node, port, x in zip(graph.inputs, ports, encoded, strict=True)]
        for label, values in (*given, *runner.layers()):
            match = _TILE.fullmatch(label)
            if match and match[1] in nodes:
                truth = _same_part(nodes[match[1]], expected, values.size, int(match[2] or 0)).astype(np.float64)
                # Where the next activation saturates anyway, clipping is no error.
                truth, got = (x.clip(*useful.get(nodes[match[1]], (-np.inf, np.inf))) for x in (truth, values.ravel()))
                sums[match[1]] += (truth.size, truth.sum(), truth @ truth, np.sum((got - truth) ** 2))
    return [LayerError(name, relative_error(*totals)) for name, totals in sums.items()]


def _same_part(node: Node, expected: dict[Node, np.ndarray], size: int, first: int) -> np.ndarray:
    """Gives the float values that a layer stands for: all of the node's, or a tile's from the step `first` on."""
    if size == node.size:
        return expected[node].ravel()
    steps = size // (node.shape[HEIGHT] * node.shape[CHANNELS])
    return expected[node].take(range(first, first + steps), TIME).ravel()


def relative_error(count: float, total: float, squares: float, errors: float) -> float:
    """Gives the RMS error as a share of the spread, from the sums of values, of their squares and of squared errors."""
    variance = squares / count - (total / count) ** 2
    # A layer that hardly varies is measured against its size instead.
    variance = max(variance, _LEAST_VARIANCE * squares / count, 1e-12)
    return float(np.sqrt(errors / count / variance))


def first_over_limit(layers: list[LayerError], precision: str) -> LayerError | None:
    return next((layer for layer in layers if not layer.error <= ERROR_LIMITS[precision]), None)
