"""Finds where a tensor's values already lie, and picks from them with as little copying as possible."""

import math
from collections.abc import Sequence

import numpy as np

from exporters.frontends.onnx.call import UnsupportedError, channels_first, channels_last, onnx_order, our_axes
from exporters.graph import TIME, Node, Shape, ops
from exporters.graph.layouts import as_transpose, layout, positions, rearrange, reshaped


def has_our_axes(shape: Shape) -> bool:
    return 1 <= len(shape) - (len(shape) > 1 and shape[0] == 1) <= 3


def is_unprocessed(node: Node) -> bool:
    return isinstance(node, ops.Input) or (isinstance(node, ops.Layout) and is_unprocessed(node.source))


def as_channels_last(node: Node) -> tuple[Node, np.ndarray]:
    stored = channels_last(node)
    return stored, onnx_order(stored.shape, node.shape, our_axes(node.shape))


def where_it_lies(node: Node) -> tuple[Node, np.ndarray]:
    """A node of four axes with the same values, and in `node`'s shape the flat position of each value there."""
    stored, index = (node.source, node.index) if isinstance(node, ops.Layout) else (node, positions(node.shape))
    if not isinstance(stored, ops.Input | ops.Layout) and len(stored.shape) == 4 and stored.shape[0] == 1:
        return stored, index
    if has_our_axes(node.shape):
        return as_channels_last(node)
    last = node.shape[-1] if node.shape else 1
    return reshaped(node, (1, 1, node.size // last, last)), positions(node.shape)


def lies_channels_last(node: Node) -> bool:
    return has_our_axes(node.shape) and np.array_equal(where_it_lies(node)[1], as_channels_last(node)[1])


def arranged(values: np.ndarray, stored: Node, index: np.ndarray) -> np.ndarray:
    """`values`, which broadcast to `index`, in the order of `stored`; an axis along which nothing changes is 1 long."""
    scattered = np.empty(stored.size, values.dtype)
    scattered[index.ravel()] = np.broadcast_to(values, index.shape).ravel()
    return ops.compact(scattered.reshape(stored.shape), len(stored.shape))


def transposed(node: Node, perm: Sequence[int]) -> Node:
    """One axis at a time where TRANSPOSE has too few axes for all at once."""
    if as_transpose(index := positions(node.shape).transpose(perm)):
        return layout(node, index)
    order = list(range(len(perm)))
    for place, axis in enumerate(perm):
        node = layout(node, np.moveaxis(positions(node.shape), order.index(axis), place))
        order.insert(place, order.pop(order.index(axis)))
    return node


def around(node: Node, axis: int) -> tuple[Node, int]:
    """The same values in the same order on four axes, and the one among them that `axis` has become."""
    outer, inner = math.prod(node.shape[:axis]), math.prod(node.shape[axis + 1 :])
    if axis == len(node.shape) - 1:
        return reshaped(node, (1, 1, outer, node.shape[axis])), 3
    return reshaped(node, (1, outer, node.shape[axis], inner)), TIME


def picked(source: Node, index: np.ndarray, name: str = "") -> Node:
    """Any selection: `index` has the new shape and holds each value's flat position in the old."""
    if index.size == 0:
        raise UnsupportedError("its output is empty")
    if index.size == source.size and as_transpose(index):
        return layout(source, index)
    ways = (_along_our_axes, _where_it_lies) if lies_channels_last(source) else (_where_it_lies, _along_our_axes)
    return next(filter(None, (way(source, index, name) for way in ways)), None) or _gathered(source, index, name)


def _in_order_of_use(along: np.ndarray) -> np.ndarray:
    return along[np.sort(np.unique(along, return_index=True)[1])]


def _along_our_axes(source: Node, index: np.ndarray, name: str) -> Node | None:
    if not has_our_axes(source.shape):
        return None
    coordinates = np.unravel_index(index.ravel(), source.shape)
    if len(coordinates) == index.ndim:
        picks = [
            np.moveaxis(along.reshape(index.shape), axis, 0).reshape(index.shape[axis], -1)[:, 0]
            for axis, along in enumerate(coordinates)
        ]
    else:
        picks = list(map(_in_order_of_use, coordinates))
    grid, axes = positions(source.shape)[np.ix_(*picks)], our_axes(source.shape)
    if not np.array_equal(grid.ravel(), index.ravel()) or (0 in axes and len(picks[0]) > 1):
        return None
    node = channels_last(source)
    for axis, pick in zip(axes, picks, strict=True):
        node = ops.take(node, axis, pick, name)
    return reshaped(channels_first(node, grid.shape, axes), index.shape)


def _where_it_lies(source: Node, index: np.ndarray, name: str) -> Node | None:
    node, places = where_it_lies(source)
    wanted = places.ravel()[index.ravel()]
    picks = [np.unique(along) for along in np.unravel_index(wanted, node.shape)]
    grid = positions(node.shape)[np.ix_(*picks)].ravel()
    order = np.searchsorted(grid, wanted).astype(np.int32).reshape(index.shape)
    if grid.size != index.size or not as_transpose(order):
        return None
    for axis, pick in enumerate(picks):
        node = ops.take(node, axis, pick, name)
    return layout(node, order)


def _gathered(source: Node, index: np.ndarray, name: str) -> Node:
    """One gather, with as short a list of positions as the pattern allows."""
    common, flat = math.gcd(source.size, index.size), index.ravel()
    divisors = [size for size in range(common, 0, -1) if common % size == 0]

    def is_in_runs(size: int) -> bool:
        return np.array_equal(flat.reshape(-1, size), flat[::size, None] // size * size + np.arange(size))

    inner = next(filter(is_in_runs, divisors))
    runs, count = flat[::inner] // inner, source.size // inner

    def repeats(times: int) -> bool:
        if common // inner % times:
            return False
        blocks = runs.reshape(times, -1) - count // times * np.arange(times)[:, None]
        return bool((blocks == blocks[0]).all())

    outer = next(filter(repeats, divisors))
    view = rearrange(source, lambda places: places.reshape(1, outer, -1, inner))
    return reshaped(ops.take(view, TIME, runs[: len(runs) // outer], name), index.shape)
