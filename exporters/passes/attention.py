"""Joins a product, a softmax and a second product into one Attention, however a framework has spelt them."""

from dataclasses import dataclass

import numpy as np

from exporters.graph import CHANNELS, Graph, Node, Shape, Shared, ops, rewrite
from exporters.graph.layouts import as_transpose, layout, positions, rearrange

_HIDDEN = 1_000.0  # a score whose bias is this far below its row's highest has no weight


@dataclass(frozen=True)
class _Scores:
    """The softmax of `queries . keys * gain + bias` along rows, in the shape in which it weighs the values."""

    queries: Node
    keys: Node
    name: str
    gain: np.ndarray
    bias: np.ndarray
    gain_after: np.ndarray  # of the weights, since Keras applies its mask once more


def fuse_attention(graph: Graph) -> Graph:
    return rewrite(graph, _fuse)


def _fuse(node: Node, shared: Shared) -> Node | None:
    if not isinstance(node, ops.MatMul):
        return None
    for place in (0, 1):
        scores = _scores_behind(node.inputs[place], shared)
        if scores and (attention := _attention(scores, node.inputs[1 - place])):
            by_token = positions((1, attention.score_shape[1], attention.heads, attention.width))
            return layout(attention, by_token.transpose((0, 2, 3, 1) if place else (0, 2, 1, 3)))
    return None


def _scores_behind(weights: Node, shared: Shared) -> _Scores | None:
    """Follows each weight back to its place in a product, through one softmax and any layouts, scalings and masks."""
    node, index, softmax = weights, positions(weights.shape), None
    gain = gain_after = np.ones(weights.shape, np.float32)
    bias = np.zeros_like(gain)
    while not shared(node) and not isinstance(node, ops.MatMul):
        if isinstance(node, ops.Layout):
            index = node.index.ravel()[index]
        elif isinstance(node, ops.Softmax) and softmax is None and _keeps_rows(index, node.shape):
            softmax = node
        elif isinstance(node, ops.Affine) and softmax:
            own_gain, shift = (np.broadcast_to(x, node.shape).ravel()[index] for x in (node.gain, node.shift))
            gain, bias = gain * own_gain, bias + gain * shift
        elif isinstance(node, ops.Affine) and not node.shift.any():
            gain_after = gain_after * np.broadcast_to(node.gain, node.shape).ravel()[index]
        else:
            return None
        node = node.source
    if shared(node) or softmax is None or not isinstance(node, ops.MatMul):
        return None
    operands = _queries_and_keys(node, index)
    return _Scores(*operands, softmax.name or node.name, gain, bias, gain_after) if operands else None


def _queries_and_keys(product: ops.MatMul, index: np.ndarray) -> tuple[Node, Node] | None:
    """Tells a product's operands apart by where `index` puts their scores. The queries may come in another order."""
    _, heads, *places = np.unravel_index(index, product.shape)
    _, own_heads, _, own_columns = np.ix_(*map(np.arange, index.shape))
    if index.shape[1] != product.shape[1] or (heads != own_heads).any():
        return None
    for order in (1, -1):
        (rows, columns), (queries, keys) = places[::order], product.inputs[::order]
        if keys.shape[2] == index.shape[3] and (columns == own_columns).all() and (rows == rows[..., :1]).all():
            picks = positions(queries.shape)[0, heads[..., 0], rows[..., 0]]
            return (layout(queries, picks), keys) if as_transpose(picks) else None
    return None


def _keeps_rows(index: np.ndarray, shape: Shape) -> bool:
    """Tells whether each row of `index` holds the positions of one whole row of this shape."""
    rows = index // shape[-1]
    return index.shape[-1] == shape[-1] and bool((rows == rows[..., :1]).all())


def _attention(scores: _Scores, values: Node) -> ops.Attention | None:
    _, heads, key_count, depth = scores.keys.shape
    if depth > ops.MAX_ATTENTION_DEPTH or key_count > ops.MAX_ATTENTION_KEYS:
        return None
    # A mask that replaces scores has a gain of 0 where it hides them.
    row_gains = np.take_along_axis(scores.gain, scores.bias.argmax(-1, keepdims=True), -1)
    hidden = scores.bias < scores.bias.max(-1, keepdims=True) - _HIDDEN
    if not (hidden | ((scores.gain == row_gains) & (scores.gain_after == 1))).all():
        return None
    queries, query_gain = _by_token(ops.affine(scores.queries, row_gains), (0, 2, 1, 3))
    keys, key_gain = _by_token(scores.keys, (0, 2, 1, 3))
    values, value_gain = _by_token(values, (0, 3, 1, 2))
    return ops.Attention(
        (queries, keys, ops.affine(values, value_gain)),
        (*queries.shape[:CHANNELS], values.shape[CHANNELS]),
        scores.name,
        heads=heads,
        gain=query_gain * key_gain,
        bias=ops.ScoreBias.holding(scores.bias[0]) if scores.bias.any() else None,
    )


def _by_token(operand: Node, order: Shape) -> tuple[Node, float]:
    """Gives an operand with a token's heads side by side, and apart from it any constant factor that it had."""
    node = rearrange(operand, lambda index: index.transpose(order).reshape(1, 1, index.shape[order[1]], -1))
    source, index, gain = node, positions(node.shape), 1.0
    found = node, gain
    while True:
        if isinstance(source, ops.Affine) and source.gain.size == 1 and not source.shift.any():
            gain *= source.gain.item()
        elif isinstance(source, ops.Layout | ops.Slice | ops.Gather):
            index = source.compute(positions(source.source.shape)).ravel()[index]
        else:
            return found
        source = source.source
        part, places = _own_channels(source, index)
        if places.size == part.size and as_transpose(places):
            found = layout(part, places), gain


def _own_channels(source: Node, index: np.ndarray) -> tuple[Node, np.ndarray]:
    """Cuts a layer that makes queries, keys and values at once to one of them, which then gets its own scale."""
    if not isinstance(source, ops.Conv) or source.groups > 1:
        return source, index
    position, channel = np.divmod(index, source.shape[CHANNELS])
    used = np.unique(channel)
    if len(used) == source.shape[CHANNELS]:
        return source, index
    part = source.but(shape=(*source.shape[:CHANNELS], len(used)), weights=source.weights[used], bias=source.bias[used])
    return part, (position * len(used) + np.searchsorted(used, channel)).astype(np.int32)
