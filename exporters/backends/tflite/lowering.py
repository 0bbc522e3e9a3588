"""Spells out, in the pinned library's builtins, the operators that it has no single builtin for."""

import numpy as np

from exporters.graph import HEIGHT, Graph, Node, ops

_SAFE_STEPS = 2**30  # QUANTIZE casts to int32 before it clamps, and processors differ on what overflows


def lowered(graph: Graph) -> Graph:
    def change(_: Node, node: Node) -> Node | None:
        if isinstance(node, ops.Activation) and node.float_only and node.quant:
            node = node.recast(ops.Curve, steps=(node.source, node))
        if isinstance(node, ops.FineSoftmax):
            return node.recast(ops.Dequantise, inputs=(node.recast(ops.Softmax, name="", quant=node.steps),))
        if isinstance(node, ops.Curve):
            return _through_float(node) if node.quant else node.applied_to(node.source)
        return _by_matrix(node) if isinstance(node, ops.MatMul) else None

    return graph.map(change)


def _through_float(curve: ops.Curve) -> Node:
    """An int8 function that the library has only in float runs between a DEQUANTIZE and a QUANTIZE."""
    real = curve.but(name="").applied_to(ops.Dequantise(curve.inputs, curve.shape))
    levels = (np.arange(-128, 128, dtype=np.float32) - curve.source.zero_point) * curve.source.scale
    with np.errstate(all="ignore"):
        largest = np.abs(curve.compute(levels)).max()
    if not largest < _SAFE_STEPS * curve.scale:
        gain = 3 / (256 * curve.scale)
        bounded = ops.spelt_out(ops.affine(real, gain, 3.0)).but(activation="relu6")
        real = ops.spelt_out(ops.affine(bounded, 1 / gain, -3 / gain))
    return curve.recast(ops.Quantise, inputs=(real,))


def _by_matrix(node: ops.MatMul) -> Node:
    """The library has no BATCH_MATMUL, but its FULLY_CONNECTED takes computed weights."""
    shape = (1, 1, *node.shape[2:])
    products = [
        node.but(inputs=tuple(ops.gather(x, HEIGHT, np.array([place])) for x in node.inputs), shape=shape, name="")
        for place in range(node.shape[HEIGHT])
    ]
    return node if len(products) == 1 else ops.narrow_concat(products, HEIGHT, node.name)
