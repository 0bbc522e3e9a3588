"""Picks a kernel for a convolution on its own, and sizes that kernel's scratch as its C comment describes."""

import math

import numpy as np

from exporters.backends.memory import round_up
from exporters.backends.native import conv_scratch, fixed_point
from exporters.backends.native.depthwise_3x3_layers import depthwise_3x3_layer
from exporters.backends.native.layer import Layer, Site, activation_name, call, geometry
from exporters.graph import CHANNELS, HEIGHT, TIME, Window, ops

_PATCH_BYTES = 2048  # a tile's patches stay within this, unless one block of them is larger
_LONGEST_TILE = 128
_SHORT_TIMES, _LONGEST_SHORT_PATCH = range(3, 17), 256
_MOST_SLID_FILTERS = 8
_SAFE_TAPS, _TILE_OFFSET, _DENSE_BLOCK = 64, 0xFF000, 8  # as in tiles.h
_FLOAT_BLOCK, _FLOAT_MIX_TILE = 8, 64


def is_short(node: ops.Conv) -> bool:
    """Over so few positions, the other int8 kernels spend more on starting each filter than on its sums."""
    few = node.shape[HEIGHT] == 1 and node.shape[TIME] in _SHORT_TIMES and node.weights[0].size <= _LONGEST_SHORT_PATCH
    return few and node.bits == 8 and node.groups == 1 and len(node.weights) > 1 and _can_pair(node)


def slides_as_depthwise(node: ops.Conv) -> bool:
    """A few small filters over one channel. Gathering each patch would cost more than its sums."""
    window, outputs = node.window, len(node.weights)
    if node.quant is None or node.source.shape[CHANNELS] != 1 or window.kernel[1] < 3 or node.shape[TIME] < 24:
        return False
    return window.stride[1] <= 2 and outputs <= _MOST_SLID_FILTERS


def _finishes_in_blocks(node: ops.Conv) -> bool:
    plain_relu = fixed_point.output_range(node) == {"zero_point": -128, "low": -128, "high": 127}
    whole_blocks = len(node.weights) % 2 == 0 and node.shape[TIME] % 4 == 0
    return plain_relu and whole_blocks and all(scaling["shift"] < 0 for scaling in fixed_point.conv_scalings(node))


def _can_pair(node: ops.Conv) -> bool:
    """TFLite's converter never writes a weight of -128, which would overflow the upper half of a pair."""
    return bool(node.weights.min() > -128)


def _paired(filters: np.ndarray) -> np.ndarray:
    """Each two filters as one row of int16: the first's weights plus 256 times the second's."""
    return (filters[::2] + 256 * filters[1::2].astype(np.int16)).astype("<i2", order="C")


def _in_blocks(filters: np.ndarray) -> np.ndarray:
    """Rows of filters, in the order that sm_short_conv_s8 reads them."""
    return _paired(filters).reshape(len(filters) // 2, -1, 2, 2).swapaxes(2, 3).ravel().view(np.int8)


def mixes_rows(node: ops.Conv) -> bool:
    _, height, time, channels = node.source.shape
    return channels == 1 and height > 1 and time >= 4 and node.window == Window((height, 1))


def _tile(patch_bytes: int, positions: int, block: int) -> int:
    return max(block, min(_PATCH_BYTES // patch_bytes // block * block, _LONGEST_TILE, round_up(positions, block)))


def int8_conv_layer(node: ops.Conv) -> Layer:
    if _packs_dense(node):
        return _packed_dense_layer(node)
    if arranged := depthwise_3x3_layer(node):
        return arranged
    outputs, length = len(node.weights), node.weights[0].size
    rows = node.weights.reshape(outputs, length)
    if node.groups > 1 or slides_as_depthwise(node):
        kernel, weights, scratch = "sm_depthwise_s8", rows.T, conv_scratch.depthwise_bytes(node)
    elif is_short(node):
        padded = np.pad(rows, ((0, outputs % 2), (0, -length % 8)))
        kernel = "sm_short_relu_s8" if _finishes_in_blocks(node) else "sm_short_conv_s8"
        weights, scratch = _in_blocks(padded), 16 * len(padded) + 9 * padded.shape[1]
    else:
        kernel, weights, scratch = "sm_conv_s8", rows, conv_scratch.conv_bytes(node)

    def emit(site: Site) -> list[str]:
        params = {
            "geometry": geometry(node),
            "weights": site.constants.array(weights),
            "scalings": site.constants.structs("sm_scaling", *fixed_point.conv_scalings(node)),
            "range": fixed_point.output_range(node),
            "pad_value": node.source.zero_point,
            "span": longest_span(rows) if kernel == "sm_conv_s8" else 0,
        }
        return [
            call(kernel, site.constants.structs("sm_conv_s8_params", params), *site.inputs, site.output, site.scratch)
        ]

    return Layer(node.name, node.inputs, node, emit, scratch)


def longest_span(filters: np.ndarray) -> int:
    """What sm_conv_s8_span gives: how many taps a tile can sum before one of its fields might overflow."""
    sizes, depth, parts = np.abs(filters.astype(np.int32)), filters.shape[1], 1
    while (span := math.ceil(depth / parts)) > _SAFE_TAPS:
        if 128 * np.add.reduceat(sizes, np.arange(0, depth, span), axis=1).max() <= _TILE_OFFSET:
            break
        parts += 1 + parts // 4
    return span


def _biases(node: ops.Conv) -> np.ndarray:
    return node.bias - node.source.zero_point * node.weights.astype(np.int64).sum((1, 2, 3))


def _packs_dense(node: ops.Conv) -> bool:
    """A fully connected layer with enough filters for a block, whose sums fit the 24 bits that packing leaves."""
    whole = node.size == len(node.weights) and node.source.size == node.weights[0].size and not node.window.padded
    if not whole or node.groups > 1 or len(node.weights) < _DENSE_BLOCK - 1 or not _can_pair(node):
        return False
    return bool((np.abs(_biases(node)) + 128 * np.abs(node.weights.astype(np.int64)).sum((1, 2, 3))).max() < 1 << 23)


def _packed_dense_layer(node: ops.Conv) -> Layer:
    outputs, length = len(node.weights), node.weights[0].size
    spare = -outputs % _DENSE_BLOCK

    def emit(site: Site) -> list[str]:
        pairs = _paired(np.pad(node.weights.reshape(outputs, length), ((0, spare), (0, -length % 4))))
        taps = pairs.view("<i4").reshape(len(pairs) // 4, 4, -1).swapaxes(1, 2).reshape(len(pairs) // 4, -1)
        starts = np.pad(_biases(node), (0, spare))
        starts[1::2] = starts[::2] + 256 * starts[1::2]
        blocks = np.hstack([starts.astype(np.int32).reshape(-1, _DENSE_BLOCK), taps])
        scalings = [scaling | {"bias": 0} for scaling in fixed_point.conv_scalings(node)]
        one_scaling = all(scaling == scalings[0] for scaling in scalings)
        params = {
            "blocks": site.constants.array(blocks),
            "scalings": site.constants.structs("sm_scaling", *scalings[: 1 if one_scaling else None]),
            "range": fixed_point.output_range(node),
            "depth": length,
            "outputs": outputs,
            "one_scaling": one_scaling,
        }
        fields = site.constants.structs("sm_packed_dense_s8_params", params)
        return [call("sm_packed_dense_s8", fields, *site.inputs, site.output, site.scratch)]

    return Layer(node.name, node.inputs, node, emit, 4 * (outputs + spare) + 2 * round_up(length, 4))


def float_conv_layer(node: ops.Conv) -> Layer:
    length, time = node.weights[0].size, node.shape[TIME]
    if mixes_rows(node) and time >= _FLOAT_BLOCK:
        kernel, tile = "sm_mix_rows_f32", _FLOAT_MIX_TILE
        scratch = tile
    elif 2 * time >= _FLOAT_BLOCK:
        kernel, tile = "sm_conv_f32", _tile(2 * length, time, _FLOAT_BLOCK)
        scratch = tile * (1 + length)
    else:
        kernel, tile, scratch = "sm_dense_f32", 0, length

    def emit(site: Site) -> list[str]:
        params = {
            "geometry": geometry(node),
            "weights": site.constants.floats(node.weights),
            "biases": site.constants.floats(node.bias),
            "activation": activation_name(node.activation),
            "groups": node.groups,
            "tile": tile,
            "half_input": site.half_input,
        }
        return [
            call(kernel, site.constants.structs("sm_conv_f32_params", params), *site.inputs, site.output, site.scratch)
        ]

    reads_half = kernel != "sm_mix_rows_f32" or time % 2 == 0
    return Layer(node.name, node.inputs, node, emit, 4 * (1 + length + scratch), reads_half=reads_half)
