"""Convolutions and pools."""

import copy
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from exporters.frontends.onnx.algebra import reduced
from exporters.frontends.onnx.arranging import picked
from exporters.frontends.onnx.call import Call, Converter, UnsupportedError, channels_first, channels_last, our_axes
from exporters.graph import CHANNELS, HEIGHT, TIME, Node, Pair, Shape, Window, ops, replaced
from exporters.graph.layouts import positions, rearrange, reshaped


def _spatial_axes(shape: Shape) -> list[int]:
    """A batch of several 1-D signals, such as the epochs of a night, lies along the height."""
    if len(shape) not in (3, 4):
        raise UnsupportedError(f"its input {shape} has too many axes")
    return our_axes(shape) if shape[0] == 1 else [HEIGHT, CHANNELS, TIME]


def _spatial_source(call: Call) -> Node:
    return channels_last(call.signal(), _spatial_axes(call.signal().shape))


def _spatial_result(node: Node, call: Call) -> Node:
    return channels_first(node, call.shape, _spatial_axes(call.shape))


def _item_by_item(convert: Callable[[Call], Node], ranks: tuple[int, ...] = (4,)) -> Callable[[Call], Node]:
    """At these ranks the height is taken, so each item of a batch gets the layer to itself."""

    def each(call: Call) -> Node:
        source, shape = call.signal(), (1, *call.shape[1:])
        if call.shape[0] == 1 or len(shape) not in ranks:
            return convert(call)
        items = (picked(source, index[None]) for index in positions(source.shape))
        calls = (dataclasses.replace(call, operands=[item, *call.operands[1:]], shapes=[shape]) for item in items)
        results = [reshaped(convert(one), (1, 1, 1, math.prod(shape))) for one in calls]
        return reshaped(ops.concat(results, TIME), call.shape)

    return each


def _pair(values: list[int] | tuple[int, ...] | None, default: int) -> Pair:
    height, time = (default, default, *(values or ()))[-2:]
    return height, time


def _kernel(call: Call) -> np.ndarray:
    """The weights with both spatial axes."""
    weights = call.constant(1)
    return weights.reshape(*weights.shape[:2], *_pair(weights.shape[2:], 1))


def _window(call: Call, source: Node, kernel: Pair) -> Window:
    window = Window(kernel, _pair(call.attribute("strides"), 1), _pair(call.attribute("dilations"), 1))
    automatic, pads = call.attribute("auto_pad", "NOTSET"), call.attribute("pads", [])
    if automatic == "VALID":
        return window
    if automatic.startswith("SAME"):
        same = window.with_same_pads(source.shape).pads
        return window.but(pads=same if automatic == "SAME_UPPER" else tuple(pair[::-1] for pair in same))
    before, after = _pair(pads[: len(pads) // 2], 0), _pair(pads[len(pads) // 2 :], 0)
    return window.but(pads=tuple(zip(before, after, strict=True)))


def _conv(call: Call) -> Node:
    source, weights = _spatial_source(call), _kernel(call).transpose(0, 2, 3, 1)
    window = _window(call, source, weights.shape[1:3])
    bias = call.constant(2, np.zeros(len(weights)))
    return _spatial_result(ops.conv(source, weights, bias, window, call.attribute("group", 1), call.name), call)


def _transposed_window(call: Call, source: Node, kernel: Pair) -> Window:
    window, automatic = _window(call, source, kernel), call.attribute("auto_pad", "NOTSET")
    if not call.attribute("output_shape") and not automatic.startswith("SAME"):
        return window
    sizes, extra, pads = _pair(call.shape[2:], 1), _pair(call.attribute("output_padding"), 0), []
    for axis in (0, 1):
        full = window.stride[axis] * (source.shape[1 + axis] - 1) + window.span(axis) + extra[axis]
        cut = max(0, full - sizes[axis])
        pads.append((cut // 2, cut - cut // 2)[:: 1 if automatic == "SAME_UPPER" else -1])
    return window.but(pads=tuple(pads))


def _transposed_conv(call: Call) -> Node:
    """An ordinary convolution with one output channel for each phase of the stride, then interleaved."""
    source, kernel, groups = _spatial_source(call), _kernel(call), call.attribute("group", 1)
    window = _transposed_window(call, source, kernel.shape[2:])
    (rows, columns), taps = window.stride, [math.ceil(window.span(axis) / window.stride[axis]) for axis in (0, 1)]
    spread = np.zeros((*kernel.shape[:2], taps[0] * rows, taps[1] * columns))
    spread[..., : window.span(0) : window.dilation[0], : window.span(1) : window.dilation[1]] = kernel
    outputs = kernel.shape[1]
    phased = spread.reshape(groups, -1, outputs, taps[0], rows, taps[1], columns)[:, :, :, ::-1, :, ::-1]
    weights = phased.transpose(0, 4, 6, 2, 3, 5, 1).reshape(groups * rows * columns * outputs, *taps, -1)
    bias = call.constant(2, np.zeros(groups * outputs)).reshape(groups, 1, outputs).repeat(rows * columns, 1)

    sizes = _pair(call.shape[2:], 1)
    ends = [window.pads[axis][0] + sizes[axis] for axis in (0, 1)]
    after = [max(0, math.ceil(ends[axis] / window.stride[axis]) - source.shape[1 + axis]) for axis in (0, 1)]
    pads = ((taps[0] - 1, after[0]), (taps[1] - 1, after[1]))
    node: Node = ops.conv(source, weights, bias.ravel(), Window(pads=pads), groups, call.name)
    height, time = node.shape[HEIGHT], node.shape[TIME]
    # In two moves, since one could need more axes than TRANSPOSE has.
    node = rearrange(node, lambda i: i.reshape(height * time, groups, -1, outputs).swapaxes(1, 2).reshape(i.shape))
    node = rearrange(
        node, lambda i: i.reshape(height, time, rows, -1).swapaxes(1, 2).reshape(1, height * rows, time * columns, -1)
    )
    for axis in (0, 1):
        node = ops.crop(node, 1 + axis, window.pads[axis][0], ends[axis])
    return channels_first(node, call.shape)


def _pool_window(call: Call, source: Node) -> Window:
    """With ceil_mode, the last output reaches past the stated padding."""
    stated = _window(call, source, _pair(call.attribute("kernel_shape"), 1))
    if call.attribute("auto_pad", "").startswith("SAME") and max(stated.dilation) > 1:
        raise UnsupportedError("runtimes disagree on auto_pad with dilations, so it must state its pads")
    ends = [(size - 1) * stated.stride[i] + stated.span(i) for i, size in enumerate(_pair(call.shape[2:], 1))]
    pads = tuple((pair[0], max(0, ends[i] - source.shape[1 + i] - pair[0])) for i, pair in enumerate(stated.pads))
    return stated.but(pads=pads)


def _max_pool(call: Call) -> Node:
    node = _spatial_source(call)
    window = _pool_window(call, node)
    for axis, place in enumerate((HEIGHT, TIME)):
        if window.dilation[axis] == 1:
            # Repeating the edge changes no maximum, and unlike minus infinity it can be quantised.
            node = ops.hold_edges(node, place, window.pads[axis])
            continue
        # The library's pool has no dilation, so each output's taps are laid side by side first.
        starts = np.arange(window.outputs(axis, node.shape[place])) * window.stride[axis] - window.pads[axis][0]
        taps = starts[:, None] + window.dilation[axis] * np.arange(window.kernel[axis])
        inside = (taps >= 0) & (taps < node.shape[place])
        node = ops.take(node, place, np.where(inside, taps, (taps * inside).max(1, keepdims=True)).ravel())
        window = window.but(stride=replaced(window.stride, axis, window.kernel[axis]))
    return _spatial_result(ops.pool(ops.MaxPool, node, Window(window.kernel, window.stride), call.name), call)


def _mean(source: Node, window: Window, name: str) -> Node:
    if window.dilation == (1, 1):
        return ops.pool(ops.AveragePool, ops.pad_for(source, window), window.but(pads=Window().pads), name)
    weights = np.full((source.shape[CHANNELS], *window.kernel, 1), 1 / math.prod(window.kernel))
    return ops.conv(source, weights, None, window, source.shape[CHANNELS], name)


def _average_pool(call: Call) -> Node:
    source = _spatial_source(call)
    window = _pool_window(call, source)
    # Which padded samples count toward the divisor shows in what ONNX Runtime makes of ones.
    theirs = call.probe(np.ones(call.signal().shape))[0][0, 0].reshape(1, *_pair(call.shape[2:], 1), 1)
    ours = ops.patches(np.ones((*source.shape[:3], 1)), window).mean((3, 4))
    return _spatial_result(ops.affine(_mean(source, window, call.name), np.round(theirs / ours, 6)), call)


def _without_depth(call: Call, source: Node, shape: Shape, *constants: np.ndarray) -> Call:
    """The same node over the last two spatial axes only."""
    proto = copy.deepcopy(call.proto)
    for attribute in proto.attribute:
        if attribute.name in ("kernel_shape", "strides", "dilations", "pads"):
            del attribute.ints[::3]
    return dataclasses.replace(call, proto=proto, operands=[source, *constants], shapes=[shape])


def _depth_taps(call: Call, taps: int) -> np.ndarray:
    """`(outputs, taps)`: the depths that a 3-D kernel reads, of which some may be padding."""
    stride, dilation = (call.attribute(name, [1])[0] for name in ("strides", "dilations"))
    places = stride * np.arange(call.shape[2])[:, None] + dilation * np.arange(taps)
    cut, automatic = max(0, places.max() + 1 - call.signal().shape[2]), call.attribute("auto_pad")
    same = {"SAME_UPPER": cut // 2, "SAME_LOWER": cut - cut // 2}
    return places - same.get(automatic, call.attribute("pads", [0])[0])


def _conv_3d(call: Call) -> Node:
    """For each output depth, a 2-D convolution with the depths under the kernel as further channels."""
    source, weights = call.signal(), call.constant(1)
    (batch, outputs, _, *plane), taps = call.shape, _depth_taps(call, weights.shape[2])
    inside = (taps >= 0) & (taps < source.shape[2])
    slices = []
    for read, used in zip(taps.clip(0, source.shape[2] - 1), inside, strict=True):
        slab = reshaped(
            picked(source, positions(source.shape)[:, :, read]), (batch, source.shape[1] * len(read), *source.shape[3:])
        )
        kernel = (weights * used[:, None, None]).reshape(outputs, -1, *weights.shape[3:])
        flat = _without_depth(call, slab, (batch, outputs, *plane), kernel, call.constant(2, np.zeros(outputs)))
        slices.append(reshaped(_item_by_item(_conv)(flat), (1, batch * outputs, 1, math.prod(plane))))
    return reshaped(ops.concat(slices, TIME), call.shape)


def _pool_3d(call: Call) -> Node:
    """Each plane is pooled, and then the depths under the kernel."""
    source, (batch, channels, _, *plane) = call.signal(), call.shape
    taps, depth = _depth_taps(call, call.attribute("kernel_shape")[0]), source.shape[2]
    largest = call.proto.op_type == "MaxPool"
    if (taps.min() < 0 or taps.max() >= depth) and not (largest and call.attribute("dilations", [1])[0] == 1):
        raise UnsupportedError("it pads its first spatial axis")
    planes = reshaped(source, (1, batch * channels * depth, *source.shape[3:]))
    pooled = (_max_pool if largest else _average_pool)(_without_depth(call, planes, (*planes.shape[:2], *plane)))
    under = picked(pooled, positions((batch, channels, depth, *plane))[:, :, taps.clip(0, depth - 1)])
    return reshaped(reduced(under, [3], "max" if largest else "mean", call.name), call.shape)


def _by_rank(usual: Converter, in_three: Converter) -> Converter:
    return lambda call: (in_three if len(call.shape) == 5 else usual)(call)


CONVERTERS: dict[str, Converter] = {
    "Conv": _by_rank(_item_by_item(_conv), _conv_3d),
    "ConvTranspose": _item_by_item(_transposed_conv, ranks=(3, 4)),
    "MaxPool": _by_rank(_item_by_item(_max_pool), _pool_3d),
    "AveragePool": _by_rank(_item_by_item(_average_pool), _pool_3d),
}
