"""Convolutions and pools: operators that slide a window along height and time."""

from collections.abc import Callable
from dataclasses import field
from typing import Self, TypeGuard

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from exporters.graph.dependence import NotLocalError, Picks, zeros_around
from exporters.graph.node import CHANNELS, HEIGHT, TIME, LayerField, Node, Shape, Window, replaced, with_fields
from exporters.graph.ops.activations import Fusing


def patches(value: np.ndarray, window: Window) -> np.ndarray:
    """`(height, time, channels, kernel height, kernel time)`, without a copy."""
    padded = np.pad(value[0], (*window.pads, (0, 0))) if window.padded else value[0]
    spans = sliding_window_view(padded, (window.span(0), window.span(1)), axis=(0, 1))
    return spans[:: window.stride[0], :: window.stride[1], :, :: window.dilation[0], :: window.dilation[1]]


def slid_shape(source: Node, window: Window, channels: int) -> Shape:
    return 1, window.outputs(0, source.shape[HEIGHT]), window.outputs(1, source.shape[TIME]), channels


@with_fields
class Sliding(Fusing):
    window: Window

    def receptive_field(self, axis: int) -> LayerField:
        if axis not in (HEIGHT, TIME):
            raise NotLocalError("it takes time for channels")
        window, along = self.window, axis - HEIGHT
        picks = Picks.padding(self.source.shape[axis], *window.pads[along])
        return LayerField(axis, picks, window.span(along), window.stride[along])

    def picking(self, axis: int, index: np.ndarray) -> Self:
        return self.but(window=self.window.but(pads=replaced(self.window.pads, axis - HEIGHT, zeros_around(index))))

    @property
    def can_tile(self) -> bool:
        # A stretch that saw only padding would have no input.
        return self.shape[TIME] > 1 and max(self.window.pads[1]) < self.window.span(1)


@with_fields
class Conv(Sliding):
    weights: np.ndarray  # (outputs, height, time, inputs in a group)
    bias: np.ndarray
    groups: int = 1
    weight_scales: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))  # int8: one for each output
    # From an int8 file's FULLY_CONNECTED with one scale, whose multiplier TFLite works out in float32.
    fully_connected: bool = False
    has_int16_kernel = True

    def compute(self, *values: np.ndarray) -> np.ndarray:
        spans = patches(values[0], self.window)
        columns = spans.reshape(spans.shape[0] * spans.shape[1], self.groups, -1).transpose(1, 0, 2)
        weights = self.weights.transpose(0, 3, 1, 2).reshape(self.groups, -1, columns.shape[-1])
        sums = np.ascontiguousarray(columns) @ weights.transpose(0, 2, 1)
        return self.activated(sums.transpose(1, 0, 2).reshape(self.shape) + self.bias)

    @property
    def macs(self) -> int:
        return self.size * self.weights[0].size

    @property
    def weight_count(self) -> int:
        return self.weights.size

    @property
    def rounded_weights(self) -> np.ndarray:
        """The float weights as int8 will hold them, with a scale for each output."""
        step = np.maximum(np.abs(self.weights).max((1, 2, 3), keepdims=True), 1e-30) / 127
        return np.rint(self.weights / step) * step

    def with_constants(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        return self.but(weights=change(self.weights), bias=change(self.bias))


def conv(
    source: Node,
    weights: np.ndarray,
    bias: np.ndarray | None = None,
    window: Window | None = None,
    groups: int = 1,
    name: str = "",
) -> Conv:
    window = (window or Window()).but(kernel=weights.shape[1:3])
    bias = np.zeros(len(weights), np.float32) if bias is None else bias.astype(np.float32)
    shape = slid_shape(source, window, len(weights))
    return Conv((source,), shape, name, weights=weights.astype(np.float32), bias=bias, window=window, groups=groups)


def dense(source: Node, weights: np.ndarray, bias: np.ndarray | None = None, name: str = "") -> Conv:
    """`weights` is `(outputs, channels)`. A 1x1 convolution has per-channel scales in the Arduino library too."""
    return conv(source, weights[:, None, None, :], bias, name=name)


def is_pointwise_conv(node: Node) -> TypeGuard[Conv]:
    return isinstance(node, Conv) and node.groups == 1 and node.window == Window()


class Pool(Sliding):
    """One result for each channel of each place of the window."""


class MaxPool(Pool):
    keeps_scale = passes_gain = True

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return self.activated(patches(values[0], self.window).max((3, 4))[None])


class AveragePool(Pool):
    def compute(self, *values: np.ndarray) -> np.ndarray:
        return self.activated(patches(values[0], self.window).mean((3, 4))[None])


def pool(operator: type[Pool], source: Node, window: Window, name: str = "") -> Pool:
    return operator((source,), slid_shape(source, window, source.shape[CHANNELS]), name, window=window)
