"""Arithmetic on tensors in ONNX's axis order, with its broadcasting. Each step runs where the values already lie."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Literal

import numpy as np

from exporters.frontends.onnx.arranging import (
    arranged,
    as_channels_last,
    has_our_axes,
    is_unprocessed,
    lies_channels_last,
    picked,
    where_it_lies,
)
from exporters.frontends.onnx.call import UnsupportedError
from exporters.graph import CHANNELS, HEIGHT, TIME, Node, Shape, Window, ops
from exporters.graph.layouts import layout, positions, reshaped

Value = Node | np.ndarray | float
Reduction = Literal["mean", "sum", "max"]

NEARLY_ZERO = 1e-30
# A mask's minus infinity becomes this, which hides as well and can be multiplied by zero.
_HIDING, _HIDDEN = -1e4, -1e8


def finite(constant: np.ndarray | float) -> np.ndarray:
    values = np.asarray(constant)
    return np.where(values < _HIDDEN, _HIDING, values) if values.dtype.kind == "f" else values.astype(np.float32)


def elementwise(node: Node, compute: Callable[..., Node], *constants: np.ndarray) -> Node:
    """Apply `compute` where the values already lie, with each constant arranged to match."""
    stored, index = where_it_lies(node)
    grown = any(arranged(constant, stored, index).size > constant.size for constant in constants)
    if grown and has_our_axes(node.shape):
        stored, index = as_channels_last(node)
    return layout(compute(stored, *(arranged(constant, stored, index) for constant in constants)), index)


def applied(operator: type[ops.Activation], node: Node, name: str = "") -> Node:
    return elementwise(node, lambda x: ops.activation(operator, x, name))


def scaled(node: Node, gain: np.ndarray | float = 1.0, shift: np.ndarray | float = 0.0, name: str = "") -> Node:
    gain, shift = np.asarray(gain, np.float32), finite(shift)
    wide = picked(
        node, np.broadcast_to(positions(node.shape), np.broadcast_shapes(node.shape, gain.shape, shift.shape))
    )
    return elementwise(wide, lambda x, gain, shift: ops.affine(x, gain, shift, name), gain, shift)


def add(left: Value, right: Value, name: str = "") -> Node:
    return _combined(ops.Add, left, right, name)


def multiply(left: Value, right: Value, name: str = "") -> Node:
    return _combined(ops.Mul, left, right, name)


def negated(value: Value) -> Value:
    return scaled(value, -1.0) if isinstance(value, Node) else -value


def subtract(left: Value, right: Value, name: str = "") -> Node:
    return add(left, negated(right), name)


def divide(left: Value, right: Value, name: str = "") -> Node:
    return multiply(left, applied(ops.Reciprocal, right) if isinstance(right, Node) else 1 / right, name)


def absolute(node: Node, name: str = "") -> Node:
    return add(applied(ops.Relu, node), applied(ops.Relu, scaled(node, -1.0)), name)


def logarithm(node: Node) -> Node:
    """Finite at zero too."""
    return applied(ops.Log, scaled(node, shift=NEARLY_ZERO))


def _combined(operator: type[ops.Binary], left: Value, right: Value, name: str) -> Node:
    if not isinstance(left, Node):
        left, right = right, left
    assert isinstance(left, Node)
    if not isinstance(right, Node):
        return scaled(left, right, 0.0, name) if operator is ops.Mul else scaled(left, 1.0, right, name)
    shape = np.broadcast_shapes(left.shape, right.shape)
    whole = [reshaped(x, shape) for x in (left, right) if x.size == math.prod(shape)]
    for leader in sorted(whole, key=lambda x: (is_unprocessed(x), not lies_channels_last(x))):
        stored, index = where_it_lies(leader)
        picks = [(x, arranged(positions(x.shape), stored, index)) for x in (left, right)]
        if all(pick.size <= max(x.size, stored.size // 4) for x, pick in picks):
            first, second = (picked(x, pick) for x, pick in picks)
            return layout(ops.binary(operator, first, second, name), index)
    first, second = _on_four_axes(left, right, shape)
    return reshaped(ops.binary(operator, first, second, name), shape)


def _on_four_axes(left: Node, right: Node, shape: Shape) -> tuple[Node, Node]:
    """Neighbouring axes that broadcast alike become one."""
    padded = ((1,) * (len(shape) - len(x.shape)) + x.shape for x in (left, right))
    pairs = [pair for pair in zip(*padded, strict=True) if pair != (1, 1)]
    runs = [np.prod(list(run), 0).tolist() for _, run in itertools.groupby(pairs, lambda x: (x[0] > 1, x[1] > 1))]
    if len(runs) > 4:
        raise UnsupportedError("it broadcasts along more than four separate axes")
    first, second = zip(*[(1, 1)] * (4 - len(runs)), *runs, strict=True)
    return reshaped(left, first), reshaped(right, second)


def total(terms: Iterable[Value], name: str = "") -> Node:
    first, *others = sorted(terms, key=lambda term: not isinstance(term, Node))
    assert isinstance(first, Node)
    return functools.reduce(lambda so_far, term: add(so_far, term, name), others, first)


def reduced(node: Node, axes: Iterable[int], how: Reduction, name: str = "") -> Node:
    """The reduced axes stay, 1 long."""
    gone = {axis % len(node.shape) for axis in axes}
    shape = tuple(1 if axis in gone else size for axis, size in enumerate(node.shape))
    node, index = where_it_lies(node)
    goals = arranged(positions(shape), node, index)  # the result to which each stored value belongs
    kernel = (node.shape[HEIGHT] // goals.shape[HEIGHT], node.shape[TIME] // goals.shape[TIME])
    if kernel != (1, 1):
        node = ops.pool(ops.MaxPool if how == "max" else ops.AveragePool, node, Window(kernel), name)
        node = ops.affine(node, math.prod(kernel)) if how == "sum" else node
    if goals.shape[CHANNELS] < node.shape[CHANNELS]:
        node = _across_channels(node, how, name)
    order = np.argsort(goals.ravel(), kind="stable").astype(np.int32)
    if order.size == math.prod(shape):
        return picked(node, order.reshape(shape))
    # What is left lies along part of an axis, as the groups of a group norm do.
    return reshaped(_across_channels(picked(node, order.reshape(1, 1, math.prod(shape), -1)), how, name), shape)


def _across_channels(node: Node, how: Reduction, name: str) -> Node:
    channels = node.shape[CHANNELS]
    if how != "max":
        return ops.dense(node, np.full((1, channels), 1 if how == "sum" else 1 / channels), name=name)
    flat = reshaped(node, (1, node.size // channels, channels, 1))
    return reshaped(ops.pool(ops.MaxPool, flat, Window((1, channels)), name), (*node.shape[:3], 1))
