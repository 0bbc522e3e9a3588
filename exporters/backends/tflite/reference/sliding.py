"""Convolutions, dense layers and pools."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from exporters.backends.tflite.reference import rounding
from exporters.backends.tflite.reference.rounding import Function, clamp, scale_of, stored
from exporters.frontends.onnx.call import UnsupportedError
from exporters.frontends.tflite.file import Operator, Tensor

_FEW_SUMS = 256  # up to this many, holding every term at once is quicker than a loop over the terms


def _patches(operator: Operator, x: np.ndarray, kernel: tuple[int, ...], outside: Any = 0) -> np.ndarray:
    """`(kernel height, kernel width, channels, batch, height, width)`. The output's shape says how much is padded."""
    options, (height, width) = operator.options, operator.output.shape[1:3]
    strides = options.strideH, options.strideW
    gaps = getattr(options, "dilationHFactor", 1), getattr(options, "dilationWFactor", 1)
    spans = (np.array(kernel) - 1) * gaps + 1
    missing = np.maximum(np.array([height - 1, width - 1]) * strides + spans - x.shape[1:3], 0)
    if missing.any():
        x = np.pad(x, [(0, 0), *((n // 2, n - n // 2) for n in missing), (0, 0)], constant_values=outside)
    windows = sliding_window_view(x, tuple(spans), (1, 2))[:, :: strides[0], :: strides[1], :, :: gaps[0], :: gaps[1]]
    return windows[:, :height, :width].transpose(4, 5, 3, 0, 1, 2)


def _products(filters: np.ndarray, columns: np.ndarray, in_order: bool) -> np.ndarray:
    """`(groups, filters, terms)` by `(groups, terms, places)`.

    Whole numbers sum exactly in float64, in any order. Floats must be added first to last to round as TFLite Micro's.
    """
    if not in_order:
        return (filters.astype(np.float64) @ columns.astype(np.float64)).astype(np.int64)
    sums = np.zeros((*filters.shape[:2], columns.shape[2]), np.float32)
    if sums.size <= _FEW_SUMS:
        return sums + (filters[..., None] * columns[:, None]).cumsum(2)[:, :, -1]
    for term in range(filters.shape[2]):
        sums += filters[:, :, term, None] * columns[:, None, term]
    return sums


def _from_zero(values: np.ndarray, tensor: Tensor) -> np.ndarray:
    return values.astype(np.float32) - np.float32(tensor.zero_points[0]) if tensor.quantised else values


def _finishing(operator: Operator, source: Tensor) -> Function:
    """From sums, with the channels last, and a bias to the output."""
    weights, output, activated = operator.operand(1), operator.output, clamp(operator)
    if source.quantised != weights.quantised:
        raise UnsupportedError("only one of its input and its weights is in float")
    if not source.quantised:
        return lambda sums, bias: activated(sums if bias is None else sums + bias.ravel())
    in_float32 = operator.kind == "FULLY_CONNECTED" and len(weights.scales) == 1
    products = weights.scales.astype(np.float32 if in_float32 else np.float64) * source.scales[0]
    multipliers, shifts = np.array([rounding.multiplier_and_shift(float(x) / scale_of(output)) for x in products]).T

    def finish(sums: np.ndarray, bias: np.ndarray | None) -> np.ndarray:
        sums = sums if bias is None else sums + bias.ravel()
        if source.dtype == "int8":
            return activated(stored(rounding.scaled(rounding.wrapped(sums), multipliers, shifts), output))
        # A 64-bit sum meets a multiplier of 16 bits, and is rounded once.
        short = np.minimum((multipliers + (1 << 15)) >> 16, 2**15 - 1)
        return activated(stored((sums * short + (1 << (14 - shifts))) >> (15 - shifts), output))

    return finish


def _convolution(operator: Operator) -> Function:
    source, finish = operator.operand(), _finishing(operator, operator.operand())

    def run(x: np.ndarray, weights: np.ndarray, bias: np.ndarray | None = None) -> np.ndarray:
        weights = weights.transpose(3, 1, 2, 0) if operator.kind == "DEPTHWISE_CONV_2D" else weights
        count, height, width, depth = weights.shape
        groups, terms = x.shape[3] // depth, height * width * depth
        patches = _patches(operator, _from_zero(x, source), (height, width))
        by_group = np.moveaxis(patches.reshape(height, width, groups, depth, *patches.shape[3:]), 2, 0)
        sums = _products(weights.reshape(groups, -1, terms), by_group.reshape(groups, terms, -1), not source.quantised)
        return finish(sums.reshape(count, -1).T, bias)

    return run


def _dense(operator: Operator) -> Function:
    source, finish = operator.operand(), _finishing(operator, operator.operand())

    def run(x: np.ndarray, weights: np.ndarray, bias: np.ndarray | None = None) -> np.ndarray:
        depth = weights.shape[-1]
        filters = _from_zero(weights, operator.operand(1)).reshape(1, -1, depth)
        columns = _from_zero(x, source).reshape(-1, depth).T[None]
        return finish(_products(filters, columns, not source.quantised)[0].T, bias)

    return run


def _transposed_convolution(operator: Operator) -> Function:
    source, options, shape = operator.operand(2), operator.options, operator.output.shape
    if source.dtype != "int8":
        raise UnsupportedError(f"it computes in {source.dtype}")
    finish, strides = _finishing(operator, source), np.array([options.strideH, options.strideW])

    def run(_: Any, weights: np.ndarray, x: np.ndarray, bias: np.ndarray | None = None) -> np.ndarray:
        extent = (np.array(x.shape[1:3]) - 1) * strides + 1
        full = np.maximum(extent + weights.shape[1:3] - 1, shape[1:3])
        sums, steps = np.zeros((len(x), *full, len(weights)), np.int64), rounding.centred(x, source)
        for row, column in np.ndindex(weights.shape[1:3]):
            rows, columns = slice(row, row + extent[0], strides[0]), slice(column, column + extent[1], strides[1])
            sums[:, rows, columns] += steps @ weights[:, row, column].T
        top, left = (full - shape[1:3]) // 2
        return finish(sums[:, top : top + shape[1], left : left + shape[2]], bias)

    return run


def _max_pool(operator: Operator) -> Function:
    kernel, activated = (operator.options.filterHeight, operator.options.filterWidth), clamp(operator)
    lowest = np.iinfo(operator.output.dtype).min if operator.output.quantised else -np.inf
    return lambda x: activated(np.moveaxis(_patches(operator, x, kernel, lowest).max((0, 1)), 0, -1))


def _average_pool(operator: Operator) -> Function:
    """Padding does not count."""
    kernel, activated = (operator.options.filterHeight, operator.options.filterWidth), clamp(operator)
    counts = _patches(operator, np.ones((*operator.operand().shape[:3], 1), np.int64), kernel).sum((0, 1))

    def run(x: np.ndarray) -> np.ndarray:
        patches = _patches(operator, x, kernel)
        if x.dtype == np.float32:
            means = patches.reshape(-1, *patches.shape[2:]).cumsum(0)[-1] / counts.astype(np.float32)
        else:
            sums = patches.sum((0, 1), np.int64)
            means = (np.sign(sums) * ((np.abs(sums) + counts // 2) // counts)).astype(x.dtype)
        return activated(np.moveaxis(means, 0, -1))

    return run


KERNELS: dict[str, Callable[[Operator], Function]] = {
    "CONV_2D": _convolution,
    "DEPTHWISE_CONV_2D": _convolution,
    "FULLY_CONNECTED": _dense,
    "TRANSPOSE_CONV": _transposed_convolution,
    "MAX_POOL_2D": _max_pool,
    "AVERAGE_POOL_2D": _average_pool,
}
