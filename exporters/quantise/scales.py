"""Completes and adjusts the int8 scales that TensorFlow's converter chose."""

import itertools
from collections.abc import Callable

import numpy as np

from exporters.graph import Graph, Node, Quantisation, ops


def covering(values: np.ndarray) -> Quantisation:
    low, high = min(0.0, float(values.min())), max(0.0, float(values.max()))
    scale = float(np.float32(max(high - low, 1e-6) / 255))
    return Quantisation(scale, round(-128 - low / scale))


def quantise_leftovers(graph: Graph, extremes: Callable[[Node], np.ndarray]) -> Graph:
    """Quantise what was left in float: every ELU, and now and then a layer between slices.

    `extremes` gives a node's lowest and highest value on the calibration data.
    """
    # A value that only travels on to be quantised is best made at that scale.
    wanted: dict[Node, Quantisation | None] = {}
    for node in reversed(graph.nodes):
        readers = graph.readers[node]
        if len(readers) == 1 and (readers[0].keeps_scale or isinstance(readers[0], ops.Concat | ops.Requantise)):
            wanted[node] = readers[0].quant or wanted.get(readers[0])

    def change(old: Node, node: Node) -> Node:
        if isinstance(node, ops.Dequantise):
            return node.source
        if isinstance(node, ops.Requantise):
            return _at_scale(node.source, node.quant)
        if node.quant:
            return node
        if isinstance(node, ops.Const):
            quant = covering(node.value)
            levels = np.rint(node.value / quant.scale) + quant.zero_point
            return node.but(quant=quant, value=levels.clip(-128, 127).astype(np.int8))
        if node.keeps_scale:
            return node.but(quant=node.source.quant)
        node = node.but(quant=node.fixed_scale or wanted.get(old) or covering(extremes(old)))
        if isinstance(node, ops.Concat):
            return node.but(inputs=tuple(_at_scale(part, node.quant) for part in node.inputs))
        return with_int8_weights(node) if isinstance(node, ops.Conv) else node

    return graph.map(change)


def _at_scale(node: Node, quant: Quantisation | None) -> Node:
    return node if node.quant == quant else ops.Requantise((node,), node.shape, "", quant)


def with_int8_weights(conv: ops.Conv) -> Node:
    # The second term keeps a large bias on tiny weights within 30 bits.
    scales = np.maximum(np.abs(conv.weights).max((1, 2, 3)) / 127, np.abs(conv.bias) / conv.source.scale / 2**30)
    scales = np.maximum(scales, 1e-12).astype(np.float32)
    return conv.but(
        weights=np.rint(conv.weights / scales.reshape(-1, 1, 1, 1)).astype(np.int8),
        bias=np.rint(conv.bias / (scales * conv.source.scale)).astype(np.int32),
        weight_scales=scales,
    )


def narrow_saturating_inputs(graph: Graph) -> Graph:
    """Spend no levels on inputs that an activation cannot tell apart."""
    narrowed = {}
    for node, useful in useful_ranges(graph).items():
        quant = covering(np.clip(_limits(node), *useful))
        if quant.scale < 0.9 * node.scale:
            narrowed[node] = quant
    return _rescaled(graph, narrowed)


def widen_dead_sums(graph: Graph) -> Graph:
    """A sum that calibration only saw as zero gets a scale so fine that TFLite Micro's ADD aborts on it."""
    finest = {
        node: max(term.scale for term in node.inputs) / 2**18 for node in graph.nodes if isinstance(node, ops.Add)
    }
    return _rescaled(
        graph, {node: Quantisation(scale, node.zero_point) for node, scale in finest.items() if node.scale < scale}
    )


def useful_ranges(graph: Graph) -> dict[Node, tuple[float, float]]:
    """For each node whose values only reach a saturating activation, the range that makes a difference."""

    def feeders(node: Node) -> list[Node] | None:
        if len(graph.readers[node]) > 1 or not isinstance(
            node, ops.Conv | ops.Add | ops.Concat | ops.Reshape | ops.Transpose
        ):
            return None
        if isinstance(node, ops.Conv | ops.Add):
            return [node]
        found = [feeders(source) for source in node.inputs]
        return [node, *itertools.chain(*filter(None, found))] if all(found) else None

    limits = {node: node.saturation for node in graph.nodes if isinstance(node, ops.Activation) and node.saturation}
    return {feeder: useful for node, useful in limits.items() for feeder in feeders(node.source) or ()}


def _limits(node: Node) -> tuple[float, float]:
    return (-128 - node.zero_point) * node.scale, (127 - node.zero_point) * node.scale


def _rescaled(graph: Graph, scales: dict[Node, Quantisation]) -> Graph:
    def change(old: Node, node: Node) -> Node:
        if node.keeps_scale:
            return node.but(quant=node.source.quant)
        node = node.but(quant=scales.get(old, node.quant))
        if isinstance(node, ops.Concat):
            return node.but(inputs=tuple(_at_scale(part, node.quant) for part in node.inputs))
        if isinstance(node, ops.Conv):
            return node.but(bias=np.rint(node.bias * (old.source.scale / node.source.scale)).astype(np.int32))
        return node

    return graph.map(change) if scales else graph
