"""Measures on the calibration data the range that each tensor's 256 levels should cover."""

import math
from dataclasses import dataclass

import numpy as np

from exporters.graph import CHANNELS, Graph, Node, ops
from exporters.graph.execute import Inputs, each_window
from exporters.passes.ranges import response_to
from exporters.quantise.scales import useful_ranges

Ranges = dict[Node, np.ndarray]  # the lowest and the highest value

_KEPT_VALUES = 20_000  # of each tensor, for percentiles
_SOFTMAX_RANGE = 12.0  # a value this far below its row's largest has no weight


@dataclass(frozen=True)
class Levels:
    ranges: Ranges
    samples: dict[Node, np.ndarray]
    biases: dict[Node, np.ndarray]  # of each convolution, for when its weights are rounded

    def clipped(self, node: Node, share: float) -> np.ndarray:
        """Gives the range without this share of the values at each end."""
        if isinstance(node, ops.Const):
            return self.ranges[node]
        return np.quantile(self.samples[node], (share, 1 - share)).clip(*self.ranges[node])


def measure(graph: Graph, inputs: Inputs) -> Levels:
    draw, each = np.random.default_rng(0), math.ceil(_KEPT_VALUES / len(inputs[0]))
    ranges = {node: np.array([np.inf, -np.inf]) for node in graph.nodes}
    samples: dict[Node, list[np.ndarray]] = {node: [] for node in graph.nodes}
    floors: dict[Node, float] = {node: np.inf for node in graph.nodes if isinstance(node, ops.Softmax)}
    means: dict[ops.Conv, list[np.ndarray]] = {node: [] for node in graph.nodes if isinstance(node, ops.Conv)}
    for values in each_window(graph, inputs):
        places = draw.integers(2**31, size=each)
        for node, value in values.items():
            ranges[node] = np.array([min(ranges[node][0], value.min()), max(ranges[node][1], value.max())])
            samples[node].append(value.ravel() if value.size <= each else value.ravel()[places % value.size])
        for node in floors:
            floors[node] = min(floors[node], values[node.source].max(-1).min() - _SOFTMAX_RANGE)
        for conv, of_input in means.items():
            of_input.append(values[conv.source].reshape(-1, conv.source.shape[CHANNELS]).mean(0))
    _leave_out_what_cannot_matter(graph, ranges, floors)
    biases: dict[Node, np.ndarray] = {conv: _corrected_bias(conv, np.mean(means[conv], 0)) for conv in means}
    return Levels(ranges, {node: np.concatenate(parts) for node, parts in samples.items()}, biases)


def _corrected_bias(conv: ops.Conv, input_means: np.ndarray) -> np.ndarray:
    """Takes out of the bias the steady error that rounding the weights to int8 will add."""
    return conv.bias - response_to(conv, conv.rounded_weights - conv.weights, input_means)


def _leave_out_what_cannot_matter(graph: Graph, ranges: Ranges, floors: dict[Node, float]) -> None:
    """Cuts from `ranges` where an activation has saturated, and the huge negative scores that a mask hides."""
    for node, useful in useful_ranges(graph).items():
        ranges[node] = ranges[node].clip(*useful)
    for node, floor in floors.items():
        while node.inputs and len(graph.readers[node.source]) == 1:
            node = node.source
            ranges[node] = ranges[node].clip(floor)
            if not node.only_reorders:
                break
    for node in graph.nodes:
        if isinstance(node, ops.Add) and isinstance(node.inputs[1], ops.Const):
            signal, constant = node.inputs
            if len(graph.readers[constant]) == 1:
                ranges[constant] = ranges[constant].clip(min(0, ranges[node][0] - ranges[signal][1]))
