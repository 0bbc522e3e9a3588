"""The float graph that an int8 one stands for, where a model arrives quantised and has no other."""

import numpy as np

from exporters.graph import Graph, Node, ops


def float_reference(graph: Graph, saturating: bool = False) -> Graph:
    """Gives the graph in float. Each node keeps its name, so that the two can be compared layer by layer.

    With `saturating`, each layer stops where its int8 range ends, as it does in the file: quantisation-aware training
    learns ranges that cut. Without, the graph has just the model's own layers, which is what shows its task.
    """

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

    def limited(old: Node, node: Node) -> Node:
        node = change(old, node)
        can_saturate = old.quant and old.inputs and not (old.keeps_scale or old.fixed_scale)
        return _within_range(node, old) if can_saturate else node

    return graph.map(limited if saturating else change)


def _within_range(node: Node, quantised: Node) -> Node:
    """Clips with a ReLU6 between two scalings, since a .tflite has no other clip. The last step takes the name."""
    low, gain = (-128 - quantised.zero_point) * quantised.scale, 6 / (255 * quantised.scale)
    inner = node.but(name="") if node.name == quantised.name else node
    clipped = ops.activation(ops.Relu6, ops.spelt_out(ops.affine(inner, gain, -low * gain)))
    return ops.spelt_out(ops.affine(clipped, 1 / gain, low)).but(name=quantised.name)
