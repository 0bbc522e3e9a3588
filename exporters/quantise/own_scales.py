"""Quantises a graph at the scales that its QDQ file states, with no calibration."""

import numpy as np

from exporters.frontends.onnx.call import UnsupportedError
from exporters.graph import CHANNELS, Graph, Node, Quantisation, Shared, ops, rewrite
from exporters.passes.folding import fold_pad, merge_layouts
from exporters.quantise.scales import covering, with_int8_values, with_int8_weights

_HAVE_INT8_KERNELS = (ops.Input, ops.Conv, ops.Binary, ops.Concat, ops.Activation, ops.Softmax)
_ROUNDING = 1e-3  # of one level


def _without_marks(graph: Graph) -> tuple[Graph, dict[Node, Quantisation]]:
    """Each Requantise that only says at which scale its source is made is taken out, and that scale noted."""
    rebuilt: dict[Node, Node] = {}
    scales: dict[Node, Quantisation] = {}

    def change(old: Node, node: Node) -> Node:
        rebuilt[old] = node
        if isinstance(old, ops.Requantise) and old.quant:
            maker = old.source
            while maker.keeps_scale and len(graph.readers[maker]) == 1:
                maker = maker.source
            while isinstance(maker, ops.Layout):
                maker = maker.source
            if not isinstance(maker, ops.Requantise) and not maker.keeps_scale:
                scales.setdefault(rebuilt[maker], old.quant)
            return node.source
        return node

    return graph.map(change), scales


def at_stated_scales(marked: Graph, weight_scales: list[np.ndarray]) -> Graph:
    """Raises `UnsupportedError` at the first layer for whose output the file states no scale."""
    graph, scales = _without_marks(marked)

    def change(old: Node, node: Node) -> Node:
        if isinstance(node, ops.Const):
            return with_int8_values(node, covering(node.value))
        if node.keeps_scale:
            return node.but(quant=node.source.quant)
        # A ReLU's values lie within its source's range, so quantisers often state no other.
        inherited = node.source.quant if isinstance(node, ops.Relu | ops.Relu6 | ops.Concat) else None
        stated = node.fixed_scale or scales.get(old) or inherited
        if isinstance(node, ops.Conv) and node.groups not in (1, node.source.shape[CHANNELS]):
            raise UnsupportedError(f"{node.name} is a grouped convolution")
        if stated is None or not isinstance(node, _HAVE_INT8_KERNELS):
            raise UnsupportedError(f"it has no int8 scale for {node.name or node.kind}")
        node = node.but(quant=stated)
        if isinstance(node, ops.Concat):
            parts = (x if x.quant == stated else ops.Requantise((x,), x.shape, "", stated) for x in node.inputs)
            return node.but(inputs=tuple(parts))
        return _with_stated_weights(node, weight_scales) if isinstance(node, ops.Conv) else node

    # With the marks gone, the layouts on either side of each one meet.
    return rewrite(graph.map(change), _merged_layouts, fold_pad)


def _merged_layouts(node: Node, shared: Shared) -> Node | None:
    merged = merge_layouts(node, shared)
    return merged.but(quant=node.quant) if isinstance(merged, ops.Layout) else merged


def _with_stated_weights(conv: ops.Conv, candidates: list[np.ndarray]) -> Node:
    """At the scale of which the weights are whole multiples. Where a pass has changed them, there is none."""
    count = len(conv.weights)
    for scales in (np.resize(stated, count) for stated in candidates if count % len(stated) == 0 and stated.all()):
        levels, bias = conv.weights / scales.reshape(-1, 1, 1, 1), conv.bias / (scales * conv.source.scale)
        fits = np.abs(levels).max() < 127.5 and np.abs(bias).max() < 2**30
        if fits and np.abs(levels).max() > 0.5 and np.abs(levels - np.rint(levels)).max() < _ROUNDING:
            whole = {"weights": np.rint(levels).astype(np.int8), "bias": np.rint(bias).astype(np.int32)}
            return conv.but(weight_scales=scales, **whole)
    return with_int8_weights(conv)
