"""Chooses the int8 scale of a tensor or of a layer's weights."""

import itertools

import numpy as np

from exporters.graph import Graph, Node, Quantisation, ops


def covering(values: np.ndarray) -> Quantisation:
    low, high = min(0.0, float(values.min())), max(0.0, float(values.max()))
    scale = float(np.float32(max(high - low, 1e-6) / 255))
    return Quantisation(scale, round(-128 - low / scale))


def with_int8_values(constant: ops.Const, quant: Quantisation) -> Node:
    return constant.but(quant=quant, value=quant.levels(constant.value))


def with_int8_weights(conv: ops.Conv) -> Node:
    # The second term keeps a large bias on tiny weights within 30 bits.
    scales = np.maximum(np.abs(conv.weights).max((1, 2, 3)) / 127, np.abs(conv.bias) / conv.source.scale / 2**30)
    scales = np.maximum(scales, 1e-12).astype(np.float32)
    return conv.but(
        weights=np.rint(conv.weights / scales.reshape(-1, 1, 1, 1)).astype(np.int8),
        bias=np.rint(conv.bias / (scales * conv.source.scale)).astype(np.int32),
        weight_scales=scales,
    )


def useful_ranges(graph: Graph) -> dict[Node, tuple[float, float]]:
    """Gives the range that makes a difference, for each node whose values only reach a saturating activation."""

    def feeders(node: Node) -> list[Node] | None:
        if len(graph.readers[node]) > 1:
            return None
        if isinstance(node, ops.Conv | ops.Add):
            return [node]
        if not (node.only_reorders or isinstance(node, ops.Concat)):
            return None
        found = [feeders(source) for source in node.inputs]
        return [node, *itertools.chain(*filter(None, found))] if all(found) else None

    limits = {node: node.saturation for node in graph.nodes if node.saturation}
    return {feeder: useful for node, useful in limits.items() for feeder in feeders(node.source) or ()}
