"""Convolutions, dense layers, pools and reductions."""

import math

import numpy as np

from exporters.frontends.onnx.call import Call, Converter, UnsupportedError, channels_first, channels_last, our_axes
from exporters.graph import CHANNELS, HEIGHT, TIME, Node, Pair, Window, ops
from exporters.graph.layouts import rearrange, reshaped


def _spatial_source(call: Call) -> Node:
    source = call.signal()
    if len(source.shape) not in (3, 4) or source.shape[0] != 1:
        raise UnsupportedError(f"its input {source.shape} must be one window with one or two spatial axes")
    return channels_last(source)


def _pair(values: list[int] | tuple[int, ...] | None, default: int) -> Pair:
    height, time = (default, default, *(values or ()))[-2:]
    return height, time


def _kernel(call: Call) -> np.ndarray:
    """The weights with both spatial axes."""
    weights = call.constant(1)
    return weights.reshape(*weights.shape[:2], *_pair(weights.shape[2:], 1))


def _window(call: Call, source: Node, kernel: Pair) -> Window:
    window = Window(kernel, _pair(call.attribute("strides"), 1), _pair(call.attribute("dilations"), 1))
    automatic = call.attribute("auto_pad", "NOTSET")
    if automatic.startswith("SAME"):
        pads = window.with_same_pads(source.shape).pads
        return window.but(pads=pads if automatic == "SAME_UPPER" else tuple(pair[::-1] for pair in pads))
    pads = call.attribute("pads", [])
    before, after = _pair(pads[: len(pads) // 2], 0), _pair(pads[len(pads) // 2 :], 0)
    return window.but(pads=tuple(zip(before, after, strict=True)))


def _conv(call: Call) -> Node:
    source, weights = _spatial_source(call), _kernel(call).transpose(0, 2, 3, 1)
    window = _window(call, source, weights.shape[1:3])
    bias = call.constant(2, np.zeros(len(weights)))
    return channels_first(ops.conv(source, weights, bias, window, call.attribute("group", 1), call.name), call.shape)


def _transposed_conv(call: Call) -> Node:
    """An ordinary convolution with one output channel for each phase of the stride, then interleaved."""
    if call.attribute("output_shape") or call.attribute("auto_pad", "NOTSET").startswith("SAME"):
        raise UnsupportedError("it must state its pads, not an output shape")
    source, kernel, groups = _spatial_source(call), _kernel(call), call.attribute("group", 1)
    window = _window(call, source, kernel.shape[2:])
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


def _pool(call: Call) -> Node:
    source = _spatial_source(call)
    stated = _window(call, source, _pair(call.attribute("kernel_shape"), 1))
    if stated.dilation != (1, 1):
        raise UnsupportedError("a pool cannot be dilated")
    # With ceil_mode, the last output reaches past the stated padding.
    reach = [(size - 1) * stated.stride[i] + stated.kernel[i] for i, size in enumerate(_pair(call.shape[2:], 1))]
    pads = tuple((pair[0], max(0, reach[i] - source.shape[1 + i] - pair[0])) for i, pair in enumerate(stated.pads))
    window, unpadded = stated.but(pads=pads), stated.but(pads=Window().pads)
    if call.proto.op_type == "MaxPool":
        # Repeating the edge changes no maximum, and unlike minus infinity it can be quantised.
        held = ops.hold_edges(ops.hold_edges(source, HEIGHT, pads[0]), TIME, pads[1])
        return channels_first(ops.pool(ops.MaxPool, held, unpadded, call.name), call.shape)
    mean = ops.pool(ops.AveragePool, ops.pad_for(source, window), unpadded, call.name)
    # Which padded samples count toward the divisor shows in what ONNX Runtime makes of ones.
    theirs = call.probe(np.ones(call.signal().shape))[0][0, 0].reshape(1, *mean.shape[1:3], 1)
    ours = ops.patches(np.ones((*source.shape[:3], 1)), window).mean((3, 4))
    return channels_first(ops.affine(mean, np.round(theirs / ours, 6)), call.shape)


def _reduce(call: Call) -> Node:
    kind, shape = call.proto.op_type, call.signal().shape
    if kind.startswith("Global"):
        stated = list(range(2, len(shape)))
    else:
        stated = call.attribute("axes") or call.constant(1, []).tolist()
        if not stated and call.attribute("noop_with_empty_axes", 0):
            return call.signal()
    axes = our_axes(shape)
    reduced = {axes[axis] for axis in stated or range(len(shape))}
    node = channels_last(call.signal())
    kernel = _pair([node.shape[axis] if axis in reduced else 1 for axis in (HEIGHT, TIME)], 1)
    if kernel != (1, 1):
        node = ops.pool(ops.MaxPool if "Max" in kind else ops.AveragePool, node, Window(kernel), call.name)
        node = ops.affine(node, math.prod(kernel)) if "Sum" in kind else node
    if CHANNELS in reduced:
        node = _reduce_channels(node, kind, call.name)
    kept = tuple(node.shape[axis] for axis in axes)
    return reshaped(channels_first(node, kept, axes), call.shape)


def _reduce_channels(node: Node, kind: str, name: str) -> Node:
    channels = node.shape[CHANNELS]
    if "Max" not in kind:
        return ops.dense(node, np.full((1, channels), 1 if "Sum" in kind else 1 / channels), name=name)
    flat = reshaped(node, (1, node.size // channels, channels, 1))
    return reshaped(ops.pool(ops.MaxPool, flat, Window((1, channels)), name), (*node.shape[:3], 1))


def _dense(call: Call) -> Node:
    source, weights = call.signal(), call.constant(1)
    if weights.ndim != 2 or call.attribute("transA", 0):
        raise UnsupportedError("it must multiply the signal by a constant matrix on the right")
    weights = call.attribute("alpha", 1.0) * (weights if call.attribute("transB", 0) else weights.T)
    bias = call.attribute("beta", 1.0) * call.constant(2, 0.0)
    if bias.size not in (1, len(weights)) or (bias.size > 1 and bias.shape[-1] == 1):
        raise UnsupportedError("its bias must have one value for each output")
    rows = reshaped(source, (1, 1, source.size // source.shape[-1], source.shape[-1]))
    return reshaped(ops.dense(rows, weights, np.broadcast_to(bias.ravel(), len(weights)), call.name), call.shape)


CONVERTERS: dict[str, Converter] = {
    "Conv": _conv,
    "ConvTranspose": _transposed_conv,
    "MaxPool": _pool,
    "AveragePool": _pool,
    **dict.fromkeys(("GlobalAveragePool", "GlobalMaxPool", "ReduceMean", "ReduceSum", "ReduceMax"), _reduce),
    "Gemm": _dense,
    "MatMul": _dense,
}
