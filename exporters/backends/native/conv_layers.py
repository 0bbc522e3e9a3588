"""Picks a kernel for a convolution on its own, and sizes that kernel's scratch as its C comment describes."""

import numpy as np

from exporters.backends.memory import round_up
from exporters.backends.native import fixed_point
from exporters.backends.native.layer import Layer, Site, activation_name, call, geometry
from exporters.graph import HEIGHT, TIME, Window, ops

_PATCH_BYTES = 2048  # a tile's patches stay within this, unless one block of them is larger
_LONGEST_TILE = 128
_SHORT_TIMES, _LONGEST_SHORT_PATCH = range(3, 17), 256
_FLOAT_BLOCK, _FLOAT_MIX_TILE = 8, 64


def is_short(node: ops.Conv) -> bool:
    """Over so few positions, the other int8 kernels spend more on starting each filter than on its sums."""
    few = node.shape[TIME] in _SHORT_TIMES and node.weights[0].size <= _LONGEST_SHORT_PATCH
    return few and node.quant is not None and node.groups == 1 and len(node.weights) > 1


def _in_blocks(weights: np.ndarray) -> np.ndarray:
    """Rows of filters, in the order that sm_short_conv_s8 reads them."""
    paired = (weights[::2] + 256 * weights[1::2].astype(np.int16)).astype("<i2")
    return paired.reshape(len(paired), -1, 2, 2).swapaxes(2, 3).ravel().view(np.int8)


def _mixes_rows(node: ops.Conv) -> bool:
    _, height, time, channels = node.source.shape
    return channels == 1 and height > 1 and time >= 4 and node.window == Window((height, 1))


def _tile(patch_bytes: int, positions: int, block: int = 4) -> int:
    return max(block, min(_PATCH_BYTES // patch_bytes // block * block, _LONGEST_TILE, round_up(positions, block)))


def int8_conv_layer(node: ops.Conv) -> Layer:
    outputs, length = len(node.weights), node.weights[0].size
    rows, row_bytes = outputs, round_up(length, 4)
    if node.groups > 1:
        kernel, tile = "sm_depthwise_s8", min(_LONGEST_TILE, round_up(node.shape[TIME], 4))
        scratch = 4 * tile + (tile - 1) * node.window.stride[1] + node.window.span(1)
    elif _mixes_rows(node) and node.source.shape[HEIGHT] % 2 == 0:
        kernel, tile = "sm_mix_rows_s8", 2 * _LONGEST_TILE
        scratch = 4 * tile + 2 * length
    elif node.size == outputs and node.source.size == length and not node.window.padded:
        kernel, tile, rows = "sm_dense_s8", 0, round_up(outputs, 4)
        scratch = 4 * rows + row_bytes
    elif is_short(node):
        kernel, tile, rows, row_bytes = "sm_short_conv_s8", 4, round_up(outputs, 2), round_up(length, 8)
        scratch = 16 * rows + 9 * row_bytes
    else:
        kernel, tile = "sm_conv_s8", _tile(row_bytes, node.shape[TIME])
        scratch = tile * (4 + row_bytes)

    def emit(site: Site) -> list[str]:
        weights = np.pad(node.weights.reshape(outputs, length), ((0, rows - outputs), (0, row_bytes - length)))
        shapes = geometry(node) | ({"in": (1, 1, length)} if kernel == "sm_dense_s8" else {})
        params = {
            "geometry": shapes,
            "weights": site.constants.array(_in_blocks(weights) if kernel == "sm_short_conv_s8" else weights),
            "scalings": site.constants.structs("sm_scaling", *fixed_point.conv_scalings(node)),
            "range": fixed_point.output_range(node),
            "pad_value": node.source.zero_point,
            "tile": tile,
        }
        return [
            call(kernel, site.constants.structs("sm_conv_s8_params", params), *site.inputs, site.output, site.scratch)
        ]

    return Layer(node.name, node.inputs, node, emit, scratch)


def float_conv_layer(node: ops.Conv) -> Layer:
    length, time = node.weights[0].size, node.shape[TIME]
    if _mixes_rows(node) and time >= _FLOAT_BLOCK:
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
