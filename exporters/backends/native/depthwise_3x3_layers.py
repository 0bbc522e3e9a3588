"""Arranges the filters of a 3x3 depthwise convolution for sm_depthwise_3x3_s8."""

from typing import Any

import numpy as np

from exporters.backends.native import fixed_point
from exporters.backends.native.layer import Layer, Site, call, geometry
from exporters.graph import CHANNELS, HEIGHT, ops

_PITCH, _QUICK_SHIFT = 26, 11  # as in tiles.h
_MOST_PLANE_ROWS = 29  # as in depthwise_3x3_s8.c
# A tap is multiplied by 2 to a power in this range: enough to hold the first rounding's half, and within 16 bits.
_GAIN_BITS = range(2, 9)
_LONGEST_SHIFT = 22  # beyond it the zero point does not fit the nudge
_LARGEST_SUM = 1 << 31


def depthwise_3x3_layer(node: ops.Conv) -> Layer | None:
    """Makes the layer, or returns None if the convolution's shape or one of its scalings does not suit the kernel."""
    limits = fixed_point.output_range(node)
    if not _has_the_shape(node) or limits["low"] < node.zero_point:
        return None
    scalings = fixed_point.conv_scalings(node)
    found = [_filter(taps[..., 0], each, node.zero_point) for taps, each in zip(node.weights, scalings, strict=True)]
    filters = [each for each in found if each]
    if len(filters) < len(found):
        return None

    def emit(site: Site) -> list[str]:
        params = {
            "geometry": geometry(node),
            "filters": site.constants.structs("sm_3x3_filter", *filters),
            "range": limits,
            "pad_value": node.source.zero_point,
        }
        stored = site.constants.structs("sm_depthwise_3x3_s8_params", params)
        return [call("sm_depthwise_3x3_s8", stored, *site.inputs, site.output, site.scratch)]

    plane_rows = min(_MOST_PLANE_ROWS, (node.shape[HEIGHT] - 1) * node.window.stride[0] + 3)
    return Layer(node.name, node.inputs, node, emit, 4 * 2 * _PITCH * plane_rows)


def _has_the_shape(node: ops.Conv) -> bool:
    window = node.window
    depthwise = node.groups == len(node.weights) == node.source.shape[CHANNELS] >= 4
    slides = window.kernel == (3, 3) and window.dilation == (1, 1) and window.stride in ((1, 1), (2, 2))
    return depthwise and slides and np.max(window.pads) <= 1


def _filter(taps: np.ndarray, scaling: dict[str, int], zero_point: int) -> dict[str, Any] | None:
    """Gives an sm_3x3_filter with TFLite's result for every sum that a ReLU passes, or None if it would overflow."""
    taps, bias, shift = taps.astype(np.int64), scaling["bias"], -scaling["shift"]
    multiplier = scaling["multiplier"] % (1 << 32) // 2
    bound = 128 * int(np.abs(taps).sum())
    if shift < 1:
        return None
    lowest, highest = (
        min(max(zero_point + ((total * multiplier + (1 << 30) + (1 << 30 + shift)) >> 31 + shift), zero_point), 127)
        for total in (bias - bound, bias + bound)
    )
    if lowest == highest:
        nothing = [[0, 0]] * 3
        return {"taps": nothing, "bias": 0, "multiplier": 0, "nudge": lowest << _QUICK_SHIFT, "shift": _QUICK_SHIFT}
    for gain_bits in (_QUICK_SHIFT + 1 - shift, _GAIN_BITS[0]):
        fraction_bits = shift + gain_bits - 1
        fits = (abs(bias) + bound) << max(gain_bits, 0) < _LARGEST_SUM and fraction_bits <= _LONGEST_SHIFT
        if gain_bits in _GAIN_BITS and fits:
            return {
                "taps": (taps[:, [0, 1, 1, 2]] << gain_bits).astype("<i2", order="C").view("<u4").tolist(),
                "bias": bias << gain_bits,
                "multiplier": multiplier,
                "nudge": (1 << gain_bits - 2) + ((2 * zero_point + 1) << fraction_bits - 1),
                "shift": fraction_bits,
            }
    return None
