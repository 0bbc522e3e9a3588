"""Operators that move values without changing them, and resizing."""

import math
from collections.abc import Sequence

import numpy as np

from exporters.frontends.onnx.algebra import finite, scaled
from exporters.frontends.onnx.arranging import (
    around,
    has_our_axes,
    lies_channels_last,
    picked,
    transposed,
    where_it_lies,
)
from exporters.frontends.onnx.call import (
    Call,
    Converter,
    UnsupportedError,
    channels_first,
    channels_last,
    our_axes,
    to_our_order,
)
from exporters.graph import Node, Pair, ops, replaced
from exporters.graph.layouts import keeps_order, positions, reshaped


def _identity(call: Call) -> Node:
    if call.proto.op_type == "Dropout" and call.constant(2, False):
        raise UnsupportedError("it is in training mode; call eval() before exporting")
    return call.signal()


def _reshape(call: Call) -> Node:
    return reshaped(call.signal(), call.shape)


def _select(call: Call) -> list[Node]:
    """Slices, gathers and the like: read off where each value went."""
    source = call.signal()
    return [picked(source, index.astype(np.int32), call.name) for index in call.probe(positions(source.shape))]


def _transpose(call: Call) -> Node:
    return transposed(call.signal(), call.attribute("perm", range(len(call.shape))[::-1]))


def _is_laid_out_otherwise(node: Node) -> bool:
    """Whether the usual channels-last form is out of reach, or takes a transposition that ONNX's order spares."""
    return not has_our_axes(node.shape) or (not lies_channels_last(node) and keeps_order(where_it_lies(node)[1]))


def _pad(call: Call) -> Node | list[Node]:
    if call.attribute("mode", "constant") != "constant":
        return _select(call)
    source, value = call.signal(), finite(call.constant(2, 0.0)).item()
    rank = len(source.shape)
    amounts = np.zeros((rank, 2), int)
    amounts[call.constant(3, range(rank))] = call.constant(1).reshape(2, -1).T
    if value or _is_laid_out_otherwise(source) or (source.shape[0] == 1 and amounts[0].any()):
        for axis, (before, after) in enumerate(amounts.tolist()):
            source = _pad_axis(source, axis, (before, after), value, call.name) if before or after else source
        return source
    axes, node = our_axes(source.shape), channels_last(source)
    pads = [(0, 0)] * 4
    for axis, (before, after) in zip(axes, amounts.tolist(), strict=True):
        node = ops.crop(node, axis, max(0, -before), node.shape[axis] + min(0, after))
        pads[axis] = (max(0, before), max(0, after))
    return channels_first(ops.pad(node, pads, call.name), call.shape, axes)


def _pad_axis(source: Node, axis: int, amounts: Pair, value: float, name: str) -> Node:
    kept = range(max(0, -amounts[0]), source.shape[axis] + min(0, amounts[1]))
    source = picked(source, positions(source.shape).take(kept, axis))
    if value:
        before, after = (np.full(replaced(source.shape, axis, max(0, count)), value) for count in amounts)
        return _joined([before, source, after], axis, name)
    view, along = around(source, axis)
    padded = ops.pad(view, replaced(((0, 0),) * 4, along, (max(0, amounts[0]), max(0, amounts[1]))), name)
    return reshaped(padded, replaced(source.shape, axis, padded.shape[along]))


def _joined(parts: Sequence[Node | np.ndarray], axis: int, name: str) -> Node:
    parts = [part for part in parts if part.size]
    signal = next(part for part in parts if isinstance(part, Node))
    shape = replaced(signal.shape, axis, sum(part.shape[axis] for part in parts))
    if has_our_axes(shape) and not _is_laid_out_otherwise(signal):
        axes = our_axes(shape)
        ours = [channels_last(x, axes) if isinstance(x, Node) else ops.const(to_our_order(x, axes)) for x in parts]
        return channels_first(ops.concat(ours, axes[axis], name), shape)
    views = [around(x if isinstance(x, Node) else ops.const(x), axis) for x in parts]
    return reshaped(ops.concat([view for view, _ in views], views[0][1], name), shape)


def _concat(call: Call) -> Node:
    return _joined(call.tensors, call.attribute("axis") % len(call.shape), call.name)


def _scatter(call: Call) -> Node:
    """An assignment to part of a tensor: a pick from the old values and the new, joined."""
    if call.attribute("reduction", "none") != "none":
        raise UnsupportedError("it must only assign")
    old, _, new = call.tensors
    index = positions(old.shape)
    index[tuple(np.moveaxis(call.constant(1), -1, 0))] = old.size + positions(new.shape)
    if index.min() >= old.size and isinstance(new, Node):
        return picked(new, index - old.size, call.name)
    flat = [reshaped(x, (x.size,)) if isinstance(x, Node) else x.ravel() for x in (old, new)]
    return picked(_joined(flat, 0, ""), index, call.name)


def _triangle(call: Call) -> Node:
    part = np.triu if call.attribute("upper", 1) else np.tril
    return scaled(call.signal(), part(np.ones(call.shape[-2:]), call.constant(1, 0).item()), name=call.name)


def _resize(call: Call) -> Node:
    """Resizing a ramp shows where each output is read from."""
    source = call.signal()
    if call.attribute("mode", "nearest") not in ("nearest", "linear") or call.attribute("antialias", 0):
        raise UnsupportedError("only nearest and linear resizing without antialiasing are possible")
    if call.attribute("coordinate_transformation_mode") == "tf_crop_and_resize":
        raise UnsupportedError("it crops")
    axes, node = our_axes(source.shape), channels_last(source)
    for axis, ramp in enumerate(np.indices(source.shape)):
        places = np.moveaxis(call.probe(ramp)[0], axis, 0).reshape(call.shape[axis], -1)[:, 0]
        if not np.array_equal(places.round(3), range(source.shape[axis])):
            node = _interpolate(node, axes[axis], places, call.name)
    return channels_first(node, call.shape, axes)


def _interpolate(node: Node, axis: int, places: np.ndarray, name: str) -> Node:
    last = node.shape[axis] - 1
    places = _without_rounding(places, node.shape[axis])
    below = np.floor(places).astype(np.int32).clip(0, last)
    share = np.moveaxis((places - below).reshape(-1, 1, 1, 1), 0, axis)
    if not share.any():
        return ops.take(node, axis, below, name)
    lower = ops.affine(ops.take(node, axis, below), 1 - share)
    upper = ops.affine(ops.take(node, axis, np.minimum(below + 1, last)), share)
    return ops.binary(ops.Add, lower, upper, name)


def _without_rounding(places: np.ndarray, size: int) -> np.ndarray:
    """The ramp was float32. Exact places repeat their fractions exactly, which a streaming form relies on."""
    grid = 2 * len(places) // math.gcd(len(places), size)
    exact = np.rint(places.astype(np.float64) * grid) / grid
    return exact if np.abs(exact - places).max() <= 4e-7 * size else places


CONVERTERS: dict[str, Converter] = {
    **dict.fromkeys(("Identity", "Dropout"), _identity),
    **dict.fromkeys(("Reshape", "Flatten", "Squeeze", "Unsqueeze"), _reshape),
    **dict.fromkeys(("Slice", "Split", "Gather", "GatherND", "GatherElements", "Expand", "Tile"), _select),
    **dict.fromkeys(("DepthToSpace", "SpaceToDepth"), _select),
    "Transpose": _transpose,
    "ScatterND": _scatter,
    "Trilu": _triangle,
    "Pad": _pad,
    "Concat": _concat,
    "Resize": _resize,
}
