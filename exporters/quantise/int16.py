"""The 16-bit form of a layer: int16 values around a zero point of 0, and int8 weights."""

import numpy as np

from exporters.graph import Node, Quantisation, ops

BITS = 16
FRACTIONS = Quantisation(2.0**-15, 0, BITS)  # what TFLite prescribes for a sigmoid, a tanh and a softmax

# Levels are plentiful, so half of them are kept for values beyond those that calibration saw.
_HEADROOM = 2.0
_WIDENING = 128  # an int8 value is at most 255 steps from zero, so this many times that still fits
# Between these gains from a sum to an output, one instruction requantises as TFLite does. Each has a margin.
_LEAST_GAIN, _MOST_GAIN = 1.01 * 2.0**-18, 0.99 * 0.5
_LARGEST_BIAS = 2**30
_COARSEST_SQUASHED_SCALE = 1.0  # beyond it, TFLite's sigmoid, tanh and softmax overflow
_LONGEST_SOFTMAX = 2**15  # its exponentials are summed in a word
_MOST_TABLE_ERROR = 8.0  # RMS, in output levels; rounding to int8 costs 18 or more


def covering(values: np.ndarray, ceiling: float = np.inf) -> Quantisation:
    """Chooses the scale for values that calibration found in this range, and that can never pass `ceiling`."""
    peak = min(_HEADROOM * max(float(np.abs(values).max()), 1e-6), ceiling)
    return Quantisation(float(np.float32(peak / (2**15 - 1))), 0, BITS)


def _ends_in_relu6(node: Node) -> bool:
    return isinstance(node, ops.Fusing) and node.activation == "relu6"


def scale_for(node: Node, values: np.ndarray) -> Quantisation:
    """Covers a node's range. A fused ReLU6 ends at the last level, where saturation applies it for nothing."""
    return covering(values, 6.0 if _ends_in_relu6(node) else np.inf)


def widened(quant: Quantisation) -> Quantisation:
    """Gives a 16-bit scale that holds every value of an int8 tensor exactly."""
    return quant if quant.bits == BITS else Quantisation(quant.scale / _WIDENING, 0, BITS)


def weight_scales(conv: ops.Conv) -> np.ndarray:
    """Chooses each filter's scale, for a convolution whose input and output are already 16-bit.

    A filter that hardly moves the output gets fewer levels. Its largest weight stays exact, as a mean needs.
    """
    peaks = np.abs(conv.weights).max((1, 2, 3)).astype(np.float64)
    finest = np.maximum(_LEAST_GAIN * conv.scale, np.abs(conv.bias) / _LARGEST_BIAS) / conv.source.scale
    levels = np.floor(peaks / finest).clip(0, 127)
    return np.where(levels > 0, peaks / np.maximum(levels, 1), finest).astype(np.float32)


def with_int8_weights(conv: ops.Conv) -> ops.Conv:
    """Rounds the weights, and the bias to the 64 bits that TFLite wants."""
    # A nearly dead layer needs a coarser output, or a filter's gain would be too large.
    coarsest_sum = np.abs(conv.weights).max() / 127 * conv.source.scale
    least = float(max(coarsest_sum, 2 * np.abs(conv.bias).max() / _LARGEST_BIAS)) / _MOST_GAIN
    conv = conv.but(quant=Quantisation(float(np.float32(max(conv.scale, least))), 0, BITS))
    scales = weight_scales(conv)
    return conv.but(
        weights=np.rint(conv.weights / scales.reshape(-1, 1, 1, 1)).astype(np.int8),
        bias=np.rint(conv.bias / (scales.astype(np.float64) * conv.source.scale)).astype(np.int64),
        weight_scales=scales,
    )


def as_operator_with_kernel(node: Node) -> Node:
    """Turns an activation that the Arduino library lacks in int16 into one that it has, or into a lookup table."""
    if isinstance(node, ops.Relu):
        return node.recast(ops.LeakyRelu, alpha=0.0)
    if isinstance(node, ops.Lookup) and not node.has_int16_kernel:
        return node.recast(ops.LookupTable, steps=(node.source, node))
    return node


def has_form(node: Node, ranges: dict[Node, np.ndarray], samples: dict[Node, np.ndarray]) -> bool:
    """Tells whether a float node can run in int16. TFLite has no product of two 16-bit matrices, for one."""
    runs_as = as_operator_with_kernel(node)
    if node.only_moves or isinstance(node, ops.Mul):
        return not _ends_in_relu6(node)  # model.tflite runs these on levels, where a ceiling of 6 would be wrong
    if node.fixed_scale:
        in_range = covering(ranges[node.source]).scale <= _COARSEST_SQUASHED_SCALE
        return in_range and not (isinstance(node, ops.Softmax) and node.shape[-1] > _LONGEST_SOFTMAX)
    if not isinstance(runs_as, ops.LookupTable):
        return runs_as.has_int16_kernel
    # Straight lines follow a function badly near a pole, as a logarithm has.
    source = node.source.but(quant=covering(ranges[node.source]))
    lookup = runs_as.but(inputs=(source,), quant=covering(ranges[node]))
    seen = samples[node.source].clip(*ranges[node.source])
    with np.errstate(all="ignore"):
        exact = lookup.compute(seen.reshape(1, 1, 1, -1)).ravel().clip(*ranges[node]) / lookup.scale
    joined = np.interp(seen / source.scale, ops.KNOTS, lookup.table(ops.KNOTS)).clip(*ranges[node] / lookup.scale)
    return bool(np.sqrt(np.mean((joined - exact) ** 2)) <= _MOST_TABLE_ERROR)
