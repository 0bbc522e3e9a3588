"""Measures on the calibration data the range that each tensor's 256 levels should cover."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from exporters.graph import CHANNELS, Graph, Node, ops
from exporters.graph.execute import Inputs, each_window
from exporters.passes.ranges import response_to
from exporters.quantise.scales import useful_ranges

Ranges = dict[Node, np.ndarray]  # the lowest and the highest value

_KEPT_VALUES = 20_000  # of each tensor, for percentiles
_SOFTMAX_RANGE = 12.0  # a value this far below its row's largest has no weight
_ALL = slice(None)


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


class Observations:
    """Keeps what each calibration window made of each tensor, so that any set of the windows can give levels."""

    def __init__(self, graph: Graph, inputs: Inputs) -> None:
        draw, each = np.random.default_rng(0), math.ceil(_KEPT_VALUES / len(inputs[0]))
        self._graph = graph
        self._extremes: dict[Node, list[tuple[float, float]]] = defaultdict(list)
        self._samples: dict[Node, list[np.ndarray]] = defaultdict(list)
        self._floors: dict[Node, list[float]] = defaultdict(list)
        self._means: dict[ops.Conv, list[np.ndarray]] = defaultdict(list)
        for values in each_window(graph, inputs):
            places = draw.integers(2**31, size=each)
            for node, value in values.items():
                self._extremes[node].append((float(value.min()), float(value.max())))
                self._samples[node].append(value.ravel() if value.size <= each else value.ravel()[places % value.size])
                if isinstance(node, ops.Softmax):
                    self._floors[node].append(values[node.source].max(-1).min() - _SOFTMAX_RANGE)
                if isinstance(node, ops.Conv):
                    self._means[node].append(values[node.source].reshape(-1, node.source.shape[CHANNELS]).mean(0))

    def levels(self, windows: np.ndarray | slice = _ALL) -> Levels:
        def chosen(by_node: Mapping[Any, list[Any]]) -> dict[Any, np.ndarray]:
            return {node: np.array(rows)[windows] for node, rows in by_node.items()}

        ranges = {node: np.array([rows.min(), rows.max()]) for node, rows in chosen(self._extremes).items()}
        floors = {node: rows.min() for node, rows in chosen(self._floors).items()}
        _leave_out_what_cannot_matter(self._graph, ranges, floors)
        samples = {node: rows.ravel() for node, rows in chosen(self._samples).items()}
        biases = {conv: _corrected_bias(conv, rows.mean(0)) for conv, rows in chosen(self._means).items()}
        return Levels(ranges, samples, biases)


def measure(graph: Graph, inputs: Inputs) -> Levels:
    return Observations(graph, inputs).levels()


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
