"""The float graph that an int8 one stands for, where a model arrives quantised and has no other."""

import numpy as np

from exporters.graph import Graph, Node, ops


def float_twin(graph: Graph) -> Graph:
    """Each node keeps its name, so that the two can be compared layer by layer."""

    def change(old: Node, node: Node) -> Node:
        if isinstance(node, ops.Requantise | ops.Quantise | ops.Dequantise):
            return node.source
        node = node.but(quant=None)
        if isinstance(node, ops.Const):
            return node.but(value=((node.value.astype(np.int32) - old.zero_point) * old.scale).astype(np.float32))
        if isinstance(node, ops.Conv):
            node = node.but(
                weights=(node.weights * node.weight_scales.reshape(-1, 1, 1, 1)).astype(np.float32),
                bias=(node.bias * node.weight_scales * old.source.scale).astype(np.float32),
                weight_scales=np.zeros(0, np.float32),
                fully_connected=False,
            )
        # A scale that starts at zero does a ReLU's work, and converters then leave the ReLU out.
        is_rectified = isinstance(node, ops.Fusing) and node.activation == "none" and old.zero_point == -128
        return node.but(activation="relu") if is_rectified else node

    return graph.map(change)
