"""Runs a float graph in NumPy, to check rewrites and to measure activations."""

from collections.abc import Iterator, Sequence

import numpy as np

from exporters.graph import Graph, Node

Inputs = Sequence[np.ndarray]  # for each graph input, that input for every window


def activations(graph: Graph, inputs: Sequence[np.ndarray]) -> dict[Node, np.ndarray]:
    """Every node's value for one window."""
    values = {node: value.reshape(node.shape) for node, value in zip(graph.inputs, inputs, strict=True)}
    for node in graph.nodes[len(graph.inputs) :]:
        values[node] = node.compute(*(values[source] for source in node.inputs)).astype(np.float32, copy=False)
    return values


def spread(inputs: Inputs, count: int) -> Inputs:
    """Picks at most `count` windows, evenly spaced."""
    chosen = np.unique(np.linspace(0, len(inputs[0]) - 1, count).round().astype(int))
    return [values[chosen] for values in inputs]


def each_window(graph: Graph, inputs: Inputs) -> Iterator[dict[Node, np.ndarray]]:
    return (activations(graph, window) for window in zip(*inputs, strict=True))


def run(graph: Graph, inputs: Inputs) -> np.ndarray:
    """The outputs, `(windows, values)`."""
    return np.stack([values[graph.output].ravel() for values in each_window(graph, inputs)])
