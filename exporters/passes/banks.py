"""Banks of kernels whose activations are weighted and summed, as in SMoLK."""

import functools
from typing import TypeGuard

import numpy as np

from exporters.graph import CHANNELS, Node, Shared, ops
from exporters.passes.folding import scale_inputs, scale_outputs

# Past this many channels, TFLite Micro cannot hold both a tile of every branch and its concatenation
# beside each tile's own table of multipliers.
WIDEST_JOINT_SUM = 128


def activate_before_concat(node: Node, shared: Shared) -> Node | None:
    """An activation beside its convolution fuses with it."""
    if not isinstance(node, ops.Activation) or not ops.is_channel_concat(node.source) or shared(node.source):
        return None
    parts = [node.but(inputs=(part,), shape=part.shape) for part in node.source.inputs]
    return ops.concat(parts, CHANNELS, node.source.name)


def _is_weighted_sum(node: Node) -> TypeGuard[ops.Conv]:
    return ops.is_pointwise_conv(node) and len(node.weights) == 1


def join_sums(node: Node, shared: Shared) -> Node | None:
    """One sum over all branches is rounded once, where partial sums are each rounded."""
    if not isinstance(node, ops.Add) or node.inputs[0].shape != node.inputs[1].shape:
        return None
    terms = [term for term in node.inputs if _is_weighted_sum(term) and term.activation == "none" and not shared(term)]
    if len(terms) < 2:
        return None
    parts = [part for term in terms for part in ops.branches(term.source)]
    weights = np.concatenate([term.weights for term in terms], CHANNELS)
    if weights.size > WIDEST_JOINT_SUM:
        return None
    bias = terms[0].bias + terms[1].bias
    return ops.conv(ops.concat(parts, CHANNELS), weights, bias, name=node.name).but(activation=node.activation)


def split_wide_sum(node: Node, shared: Shared) -> Node | None:
    if not (_is_weighted_sum(node) and node.size > 1 and node.weights.size > WIDEST_JOINT_SUM):
        return None
    if not ops.is_channel_concat(node.source) or shared(node.source):
        return None
    parts = node.source.inputs
    terms: list[Node] = [
        ops.conv(part, node.weights[..., channels], node.bias / len(parts), name=f"{node.name} part")
        for part, channels in zip(parts, ops.channel_ranges(parts), strict=True)
    ]
    total = functools.reduce(lambda left, right: ops.binary(ops.Add, left, right), terms)
    return total.but(name=node.name, activation=node.activation)


def absorb_weights(node: Node, shared: Shared) -> Node | None:
    """`w relu(k x + b)` is `sign(w) relu(|w| k x + |w| b)`, which leaves the sum only signs."""
    if not _is_weighted_sum(node) or shared(node.source):
        return None
    branches = ops.branches(node.source)
    parts = [part for part in branches if isinstance(part, ops.Conv) and part.activation == "relu" and not shared(part)]
    if len(parts) < len(branches):
        return None
    sizes = np.abs(node.weights.ravel())
    sizes[sizes < np.finfo(np.float32).tiny] = 1
    if np.allclose(sizes, 1):
        return None
    absorbed = [
        scale_outputs(part, sizes[channels]) for part, channels in zip(parts, ops.channel_ranges(parts), strict=True)
    ]
    return scale_inputs(node, 1 / sizes).but(inputs=(ops.concat(absorbed, CHANNELS, node.source.name),))
