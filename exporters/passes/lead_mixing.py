"""Filters over time followed by a mix of leads, as in ECGencode and EEGNet.

Both are linear, so long filters can run after the mix, on fewer leads. Each filter also becomes a chain of its own
that runs up to the next step across filters, so that only one filter's activations are ever in memory.
"""

from typing import TypeGuard

import numpy as np

from exporters.graph import CHANNELS, HEIGHT, TIME, Node, Shared, Window, ops
from exporters.graph.layouts import rearrange

# A MAC of the mix costs about this many of a long filter, since its result is requantised so often.
_MIX_COST = 3


def _is_temporal_filter(node: Node) -> TypeGuard[ops.Conv]:
    return (
        isinstance(node, ops.Conv)
        and node.activation == "none"
        and node.source.shape[CHANNELS] == 1
        and (node.window.kernel[0], node.window.stride[0], node.window.pads[0]) == (1, 1, (0, 0))
    )


def mix_leads_first(node: Node, shared: Shared) -> Node | None:
    if not isinstance(node, ops.Conv) or node.groups == 1 or shared(node.source):
        return None
    _, leads, _, filters = node.source.shape
    if leads == 1 or node.groups != filters or node.window != Window((leads, 1)):
        return None
    banks = [bank for bank in ops.branches(node.source) if _is_temporal_filter(bank) and not shared(bank)]
    if len(banks) < len(ops.branches(node.source)):
        return None
    mixes = node.weights.reshape(filters, -1, leads, 1, 1)
    biases = node.bias.reshape(filters, -1)
    kernels = [(bank, output) for bank in banks for output in range(len(bank.weights))]
    chains = [_chain(bank, output, mixes[i], biases[i], node) for i, (bank, output) in enumerate(kernels)]
    return rearrange(ops.concat(chains, CHANNELS), lambda index: index.transpose(0, 2, 3, 1).reshape(node.shape))


def _chain(bank: ops.Conv, output: int, mixes: np.ndarray, biases: np.ndarray, mix: ops.Conv) -> Node:
    """One filter and its mixes, as `(1, mixed leads, time, 1)`."""
    signal, kernel, bias = bank.source, bank.weights[[output]], bank.bias[[output]]
    filter_macs = bank.shape[TIME] * kernel.size
    if len(mixes) * (_MIX_COST * signal.size + filter_macs) >= signal.shape[HEIGHT] * filter_macs:
        filtered = ops.conv(signal, kernel, bias, bank.window, name=bank.name)
        mixed = ops.conv(filtered, mixes, biases, name=mix.name).but(activation=mix.activation)
        return rearrange(mixed, lambda index: index.transpose(0, 3, 2, 1))
    rows = []
    for weights, offset in zip(mixes, biases, strict=True):
        # The mix has no bias, so the filter's zero padding means the same before and after it.
        mixed = ops.conv(signal, weights[None], name=mix.name)
        filtered = ops.conv(mixed, kernel, bias * weights.sum() + offset, bank.window, name=bank.name)
        rows.append(filtered.but(activation=mix.activation))
    return ops.concat(rows, HEIGHT)


def extend_chains(node: Node, shared: Shared) -> Node | None:
    """Move a depthwise convolution to before a concatenation of single channels."""
    if len(node.inputs) != 1 or not ops.is_channel_concat(node.source) or shared(node.source):
        return None
    parts = node.source.inputs
    if not isinstance(node, ops.Conv) or node.groups != len(parts) or any(part.shape[CHANNELS] != 1 for part in parts):
        return None
    each = len(node.weights) // len(parts)
    shape = (*node.shape[:CHANNELS], each)
    outputs = [slice(i * each, (i + 1) * each) for i in range(len(parts))]
    chains = [
        node.but(inputs=(part,), shape=shape, groups=1, weights=node.weights[own], bias=node.bias[own])
        for part, own in zip(parts, outputs, strict=True)
    ]
    return ops.concat(chains, CHANNELS, f"{node.name} joined")
