"""Reshapes and transposes as one Layout node, so that any run of them merges and most cancel."""

import math
from collections.abc import Callable

import numpy as np

from exporters.graph import Node, Shape, ops

MAX_TRANSPOSE_RANK = 4


def positions(shape: Shape) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def as_transpose(index: np.ndarray) -> tuple[Shape, Shape] | None:
    """The smallest (shape, permutation) that reads values in the order of `index`, if there is one."""
    order, axes = index.ravel(), []
    while len(order) > 1:
        stride = int(order[1])
        breaks = np.flatnonzero(order != stride * np.arange(len(order)))
        size = int(breaks[0]) if len(breaks) else len(order)
        if size < 2 or len(order) % size:
            return None
        axes.append((stride, size))
        order = order[::size]
    stored = sorted(axes, reverse=True)
    shape = tuple(size for _, size in stored)
    perm = tuple(stored.index(axis) for axis in reversed(axes))
    if len(shape) > MAX_TRANSPOSE_RANK or not np.array_equal(positions(shape).transpose(perm).ravel(), index.ravel()):
        return None
    return shape, perm


def keeps_order(index: np.ndarray) -> bool:
    return np.array_equal(index.ravel(), np.arange(index.size))


def layout(source: Node, index: np.ndarray, name: str = "") -> Node:
    """Rearrange `source`; `index` has the new shape and holds each value's flat position in the old."""
    if isinstance(source, ops.Const):
        return source.but(shape=index.shape, value=source.value.ravel()[index])
    if isinstance(source, ops.Layout):
        merged = source.index.ravel()[index]
        if as_transpose(merged):
            source, index = source.source, merged
    if index.shape == source.shape and keeps_order(index):
        return source
    return ops.Layout((source,), index.shape, name, index=index)


def rearrange(source: Node, how: Callable[[np.ndarray], np.ndarray], name: str = "") -> Node:
    """Do to `source` what `how` does to an array."""
    return layout(source, how(positions(source.shape)), name)


def reshaped(source: Node, shape: Shape) -> Node:
    return layout(source, positions(shape))


def expand(node: ops.Layout) -> Node:
    """A layout as TFLite's own RESHAPE and TRANSPOSE."""
    if keeps_order(node.index):
        return ops.reshape(node.source, node.shape, node.name)
    transposition = as_transpose(node.index)
    assert transposition is not None, "the importer admits only layouts that are transpositions"
    shape, perm = transposition
    leading = MAX_TRANSPOSE_RANK - len(shape)
    stored = ops.reshape(node.source, (1,) * leading + shape)
    moved = ops.transpose(stored, (*range(leading), *(axis + leading for axis in perm)))
    return ops.reshape(moved, node.shape, node.name)
