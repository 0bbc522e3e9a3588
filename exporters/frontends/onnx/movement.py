"""Operators that move values without changing them, and resizing."""

import math

import numpy as np

from exporters.frontends.onnx.call import (
    Call,
    Converter,
    UnsupportedError,
    channels_first,
    channels_last,
    our_axes,
    to_our_order,
)
from exporters.graph import Node, ops
from exporters.graph.layouts import as_transpose, layout, positions, reshaped

_FLOAT = 1  # TensorProto.FLOAT


def _identity(call: Call) -> Node:
    if call.proto.op_type == "Cast" and call.attribute("to") != _FLOAT:
        raise UnsupportedError("only casts to float32 are possible")
    if call.proto.op_type == "Dropout" and call.constant(2, False):
        raise UnsupportedError("it is in training mode; call eval() before exporting")
    return call.signal()


def _reshape(call: Call) -> Node:
    return reshaped(call.signal(), call.shape)


def _select(call: Call) -> list[Node]:
    """Slices, transposes and the like: read off where each value went."""
    source = call.signal()
    return [_pick(source, index.astype(np.int32), call.name) for index in call.probe(positions(source.shape))]


def _pick(source: Node, index: np.ndarray, name: str) -> Node:
    if index.size == 0:
        raise UnsupportedError("its output is empty")
    if index.size == source.size and as_transpose(index):
        return layout(source, index)
    # Axes of one value are set aside, which admits the (time, 1, batch, features) of recurrent layers.
    if len(source.shape) > 3 and source.shape[0] != 1:
        source = reshaped(source, tuple(size for size in source.shape if size > 1))
    coordinates = np.unravel_index(index.ravel(), source.shape)
    picks = _picks_by_axis(coordinates, index.shape)
    grid = positions(source.shape)[np.ix_(*picks)]
    if not np.array_equal(grid.ravel(), index.ravel()):
        raise UnsupportedError("it does not select along each axis separately")
    axes, node = our_axes(source.shape), channels_last(source)
    for axis, pick in zip(axes, picks, strict=True):
        node = ops.take(node, axis, pick, name)
    return reshaped(channels_first(node, grid.shape, axes), index.shape)


def _picks_by_axis(coordinates: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> list[np.ndarray]:
    if len(coordinates) == len(shape):
        return [
            np.moveaxis(along.reshape(shape), axis, 0).reshape(shape[axis], -1)[:, 0]
            for axis, along in enumerate(coordinates)
        ]
    # The rank changed, so nothing repeats: each axis is read in order of first use.
    return [along[np.sort(np.unique(along, return_index=True)[1])] for along in coordinates]


def _pad(call: Call) -> Node | list[Node]:
    if call.attribute("mode", "constant") != "constant":
        return _select(call)
    if call.constant(2, 0.0).any():
        raise UnsupportedError("a constant padding must be zero")
    source = call.signal()
    rank, amounts = len(source.shape), call.constant(1).reshape(2, -1)
    axes, node = our_axes(source.shape), channels_last(source)
    pads = [(0, 0)] * 4
    for padded, (before, after) in zip(call.constant(3, range(rank)), amounts.T.tolist(), strict=True):
        axis = axes[padded]
        node = ops.crop(node, axis, max(0, -before), node.shape[axis] + min(0, after))
        pads[axis] = (max(0, before), max(0, after))
    if any(pads[0]):
        raise UnsupportedError("it pads the batch")
    return channels_first(ops.pad(node, pads, call.name), call.shape, axes)


def _concat(call: Call) -> Node:
    axes = our_axes(call.shape)
    parts = [
        channels_last(part, axes) if isinstance(part, Node) else ops.const(to_our_order(part, axes))
        for part in call.operands
        if part is not None and part.size
    ]
    return channels_first(ops.concat(parts, axes[call.attribute("axis")], call.name), call.shape)


def _resize(call: Call) -> Node:
    """Resizing a ramp shows where each output is read from."""
    source = call.signal()
    if call.attribute("mode", "nearest") not in ("nearest", "linear") or call.attribute("antialias", 0):
        raise UnsupportedError("only nearest and linear resizing without antialiasing are possible")
    if call.attribute("coordinate_transformation_mode") == "tf_crop_and_resize":
        raise UnsupportedError("it crops")
    axes, node = our_axes(source.shape), channels_last(source)
    for axis, ramp in enumerate(np.indices(source.shape)):
        if call.shape[axis] != source.shape[axis]:
            places = np.moveaxis(call.probe(ramp)[0], axis, 0).reshape(call.shape[axis], -1)[:, 0]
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
    **dict.fromkeys(("Identity", "Dropout", "Cast"), _identity),
    **dict.fromkeys(("Reshape", "Flatten", "Squeeze", "Unsqueeze"), _reshape),
    **dict.fromkeys(("Transpose", "Slice", "Split", "Gather", "GatherND", "Expand", "Tile"), _select),
    "Pad": _pad,
    "Concat": _concat,
    "Resize": _resize,
}
