"""Leaves only operators that the Arduino library has, in forms that it accepts."""

import math

import numpy as np

from exporters.graph import CHANNELS, TIME, Node, Shared, Window, layouts, ops

_LARGEST_MEAN_KERNEL = 16_384  # a mean becomes a convolution whose weights take at most this many bytes


def expand_layout(node: Node, _: Shared) -> Node | None:
    return layouts.expand(node) if isinstance(node, ops.Layout) else None


def norm_by_convolution(node: Node, _: Shared) -> Node | None:
    if not isinstance(node, ops.Affine) or not node.varies_along <= {CHANNELS}:
        return None
    channels = node.shape[CHANNELS]
    scale, shift = (np.broadcast_to(value.ravel(), channels) for value in (node.gain, node.shift))
    return ops.conv(node.source, scale.reshape(-1, 1, 1, 1), shift, groups=channels, name=node.name)


def expand_affine(node: Node, _: Shared) -> Node | None:
    return ops.spelt_out(node) if isinstance(node, ops.Affine) else None


def split_groups(node: Node, _: Shared) -> Node | None:
    """The library has ordinary and depthwise convolutions, and nothing between."""
    if not isinstance(node, ops.Conv) or node.groups in (1, node.source.shape[CHANNELS]):
        return None
    each = node.weights.shape[CHANNELS]
    groups = zip(np.split(node.weights, node.groups), np.split(node.bias, node.groups), strict=True)
    parts = [
        ops.conv(ops.crop(node.source, CHANNELS, i * each, (i + 1) * each), weights, bias, node.window, name=node.name)
        for i, (weights, bias) in enumerate(groups)
    ]
    return ops.concat([part.but(activation=node.activation) for part in parts], CHANNELS, f"{node.name} joined")


def split_wide_concat(node: Node, _: Shared) -> Node | None:
    if not isinstance(node, ops.Concat) or len(node.inputs) <= ops.MAX_CONCAT_INPUTS:
        return None
    return ops.narrow_concat(node.inputs, node.axis, node.name)


def average_by_convolution(node: Node, _: Shared) -> Node | None:
    """In int8 a pool must keep its input's scale, which leaves a long mean only a few levels."""
    if not isinstance(node, ops.AveragePool):
        return None
    channels, (height, time) = node.shape[CHANNELS], node.window.kernel
    if node.shape[TIME] == 1 and time == node.source.shape[TIME] and channels * height * time > _LARGEST_MEAN_KERNEL:
        step = max(size for size in range(1, math.isqrt(time) + 1) if time % size == 0)
        if step > 1:
            coarse = ops.pool(ops.AveragePool, node.source, Window((1, step), (1, step)), f"{node.name} part")
            return ops.pool(ops.AveragePool, coarse, node.window.but(kernel=(height, time // step)), node.name)
    weights = np.full((channels, height, time, 1), 1 / (height * time))
    return ops.conv(node.source, weights, window=node.window, groups=channels, name=node.name)
