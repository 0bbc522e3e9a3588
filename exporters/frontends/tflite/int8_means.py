"""TFLite Micro's int8 MEAN and SUM as convolutions that give the same bytes.

The pinned Arduino library rounds a mean otherwise than today's TFLite Micro, and a convolution is the same in both.
The mean is a staircase over the sum of its inputs, so a convolution is right if its steps fall in the same places.
"""

import itertools
import math

import numpy as np

from exporters.graph import CHANNELS, Node, Quantisation, Window, ops

_LEVELS = np.arange(1, 256)


def _fixed_point(real: float) -> tuple[int, int]:
    fraction, shift = math.frexp(real)
    return min(math.floor(fraction * 2**31 + 0.5), 2**31 - 1), shift


def _scaled(sums: np.ndarray, multiplier: int, shift: int) -> np.ndarray:
    """TFLite's two roundings, for sums that are not negative."""
    high = ((sums << max(shift, 0)) * multiplier + 2**30) >> 31
    return (high + (1 << max(-shift, 0) >> 1)) >> max(-shift, 0)


def _fit(source_scale: float, scale: float, count: int, divisor: int) -> tuple[int, int, np.float32]:
    """The weight, bias and weight scale whose steps are the mean's, or else as few as possible away."""
    multiplier, shift = _fixed_point(source_scale / scale)
    extra = min(divisor.bit_length() - 1, 31 + shift)
    multiplier, shift = (multiplier << extra) // divisor, shift - extra
    near = np.rint((_LEVELS - 0.5) * scale / source_scale * divisor).astype(np.int64)
    sums = np.unique((near[:, None] + np.arange(-4, 5)).clip(0, 255 * count))
    expected = _scaled(sums, multiplier, shift).clip(0, 255)
    best = (len(sums) + 1, 1, 0, np.float32(1))
    for weight in (1, *range(127, 1, -1)):
        exact = multiplier * 2.0 ** (shift - 31) * scale / source_scale / weight
        # The first rounding moves each step by half of its unit, and the bias makes up the difference in that.
        own_shift = _fixed_point(source_scale * exact / scale)[1]
        offset = (2.0 ** min(shift, 0) * (shift < 0) - 2.0**own_shift * (own_shift < 0)) / 2
        centre = round(offset * scale / (source_scale * exact))
        for bias, nudge in itertools.product((centre, centre - 1, centre + 1), (1, 1 - 1.2e-7, 1 + 1.2e-7)):
            weight_scale = np.float32(exact * nudge)
            fixed = _fixed_point(source_scale * float(weight_scale) / scale)
            found = _scaled(np.maximum(weight * sums + bias, 0), *fixed).clip(0, 255)
            best = min(best, (int((found != expected).sum()), weight, bias, weight_scale))
            if not best[0]:
                return best[1:]
    return best[1:]


def int8_mean(source: Node, kernel: tuple[int, int], quant: Quantisation, name: str, average: bool) -> Node:
    """Over the whole of each axis along which `kernel` is longer than 1."""
    count, channels = math.prod(kernel), source.shape[CHANNELS]
    weight, bias, weight_scale = _fit(source.scale, quant.scale, count, count if average else 1)
    # The roundings mirror each other about zero, which no one bias can follow. Each sign then gets a filter.
    signs = np.array([1] if source.zero_point == -128 or (weight, bias) == (1, 0) else [1, -1])
    filters = channels * len(signs)
    sums = ops.Conv(
        (source,),
        ops.slid_shape(source, Window(kernel), filters),
        name if len(signs) == 1 else f"{name} by sign",
        quant if len(signs) == 1 else Quantisation(quant.scale, -128),
        window=Window(kernel),
        weights=np.tile(weight * signs, channels).repeat(count).reshape(filters, *kernel, 1).astype(np.int8),
        bias=np.full(filters, bias, np.int32),
        groups=channels,
        weight_scales=np.full(filters, weight_scale, np.float32),
    )
    if len(signs) == 1:
        return sums
    pairs = ops.reshape(sums, (1, 1, sums.size // 2, 2))
    return ops.Conv(
        (pairs,),
        (*pairs.shape[:CHANNELS], 1),
        name,
        quant,
        window=Window(),
        weights=signs.reshape(1, 1, 1, 2).astype(np.int8),
        bias=np.zeros(1, np.int32),
        weight_scales=np.ones(1, np.float32),
    )
