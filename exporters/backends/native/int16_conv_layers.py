"""Picks a kernel for an int16 convolution on its own, and sizes its scratch as the kernel's C comment describes."""

import numpy as np

from exporters.backends.memory import round_up
from exporters.backends.native import conv_scratch, fixed_point
from exporters.backends.native.conv_layers import mixes_rows, slides_as_depthwise
from exporters.backends.native.layer import Layer, Site, call, geometry
from exporters.graph import CHANNELS, HEIGHT, TIME, ops

_FEWEST_TO_SLIDE, _FEWEST_FOR_MIXES, _FEWEST_FOR_BLOCKS, _FEWEST_FOR_PLANES = 24, 6, 4, 3  # positions
_MOST_MIXES = 6  # with more filters, gathering patches for them all is quicker
_MIXED_RUN = 240  # as in conv_s16.c


def int16_conv_layer(node: ops.Conv) -> Layer:
    return _depthwise_layer(node) if node.groups > 1 or _slides_over_a_plane(node) else _ungrouped_layer(node)


def _slides_over_a_plane(node: ops.Conv) -> bool:
    """Tells whether it is a few filters along one channel. A block of patches would do too little for its cost."""
    lone = len(node.weights) == node.source.shape[CHANNELS] == 1 and node.window.kernel[1] > 1
    return slides_as_depthwise(node) or (lone and node.shape[TIME] >= _FEWEST_TO_SLIDE)


def _has_positions_for(node: ops.Conv, fewest: int) -> bool:
    return node.shape[HEIGHT] * node.shape[TIME] >= fewest


def _ungrouped_layer(node: ops.Conv) -> Layer:
    outputs, length = round_up(len(node.weights), 2), round_up(node.weights[0].size, 2)
    fits = fixed_point.sums_fit_a_word(node)
    if fits and mixes_rows(node) and outputs <= _MOST_MIXES and _has_positions_for(node, _FEWEST_FOR_MIXES):
        kernel, scratch_values = "sm_mix_rows_s16", 2 * _MIXED_RUN + length
    elif fits and _has_positions_for(node, _FEWEST_FOR_BLOCKS):
        kernel, scratch_values = "sm_conv_s16", 5 * length + 4 * outputs
    else:
        kernel, scratch_values = "sm_dense_s16", length

    def emit(site: Site) -> list[str]:
        filters = site.constants.array(_in_pairs(node))
        params = {"geometry": geometry(node), "filters": filters, "range": fixed_point.output_range(node)}
        stored = site.constants.structs("sm_conv_s16_params", params)
        return [call(kernel, stored, *site.inputs, site.output, site.scratch)]

    return Layer(node.name, node.inputs, node, emit, 2 * scratch_values)


def _in_pairs(node: ops.Conv) -> np.ndarray:
    """Arranges the biases, weights and multipliers as sm_conv_s16_params describes."""
    rows, spare = node.weights.reshape(len(node.weights), -1), len(node.weights) % 2
    rows = np.pad(rows, ((0, spare), (0, rows.shape[1] % 2)))
    words = np.ascontiguousarray(rows.reshape(len(rows) // 2, 2, -1).swapaxes(1, 2)).reshape(len(rows) // 2, -1)
    scalings = fixed_point.int16_conv_scalings(node)
    biases, multipliers = (
        np.pad([scaling[field] for scaling in scalings], (0, spare)).reshape(-1, 2) for field in ("bias", "multiplier")
    )
    return np.hstack([biases, words.view("<i4"), multipliers]).astype(np.int32)


def _depthwise_layer(node: ops.Conv) -> Layer:
    by_planes = _has_positions_for(node, _FEWEST_FOR_PLANES) and fixed_point.sums_fit_a_word(node)

    def emit(site: Site) -> list[str]:
        params = {
            "geometry": geometry(node),
            "weights": site.constants.array(node.weights.reshape(len(node.weights), -1).T),
            "scalings": site.constants.structs("sm_scaling", *fixed_point.int16_conv_scalings(node)),
            "range": fixed_point.output_range(node),
        }
        operands = site.constants.structs("sm_depthwise_s16_params", params), *site.inputs, site.output
        if by_planes:
            return [call("sm_depthwise_s16", *operands, site.scratch)]
        return [call("sm_direct_depthwise_s16", *operands)]

    return Layer(node.name, node.inputs, node, emit, conv_scratch.depthwise_bytes(node) if by_planes else 0)
