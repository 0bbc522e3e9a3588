"""Defines what the runners of all frameworks have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from exporters.bundle import Precision

Tensors = dict[str, np.ndarray]


class NotRunError(Exception):
    """The model is not run, for a reason that the user is told."""


@dataclass(frozen=True)
class Encoding:
    """How a tensor of the original holds real values."""

    dtype: DTypeLike = np.float32
    scale: float | None = None  # of a quantised tensor
    zero_point: int = 0

    @property
    def is_integer(self) -> bool:
        return np.issubdtype(self.dtype, np.integer)

    def encode(self, values: np.ndarray) -> np.ndarray:
        if self.is_integer:
            levels = np.iinfo(np.dtype(self.dtype).name)
            values = np.clip(np.rint(values / np.float32(self.scale or 1)) + self.zero_point, levels.min, levels.max)
        return values.astype(self.dtype)

    def decode(self, values: np.ndarray) -> np.ndarray:
        return (values.astype(np.float32) - self.zero_point) * np.float32(self.scale) if self.scale else values


@dataclass(frozen=True)
class Input:
    name: str
    shape: Sequence[int | None]  # None where any size will do
    encoding: Encoding = Encoding()


@dataclass(frozen=True)
class Layer:
    """One tensor that the original computes."""

    name: str
    values: np.ndarray
    reads: Sequence[str]  # the keys of the tensors that it is made from


class Runner(ABC):
    """Runs one window at a time. Tensors go in and come out in real units, under the original's own names."""

    name: str
    inputs: list[Input]
    precision: Precision = "float32"  # the coarsest in which the original computes

    @abstractmethod
    def _outputs(self, arguments: list[np.ndarray]) -> Tensors:
        """Returns every output. Where the framework can, a final label gives way to the scores behind it."""

    def _layers(self, arguments: list[np.ndarray], outputs: Sequence[str]) -> dict[str, Layer]:
        """Returns the tensors on the way to `outputs`, in running order, if the framework shows them."""
        return {}

    def outputs(self, window: Tensors) -> Tensors:
        arguments, batch = self._arguments(window)
        return {name: _first_of(batch, values) for name, values in self._outputs(arguments).items()}

    def layers(self, window: Tensors, outputs: Sequence[str]) -> dict[str, Layer]:
        arguments, batch = self._arguments(window)
        layers = self._layers(arguments, outputs)
        return {key: Layer(layer.name, _first_of(batch, layer.values), layer.reads) for key, layer in layers.items()}

    def _arguments(self, window: Tensors) -> tuple[list[np.ndarray], int]:
        """Repeats the window to fill a fixed batch. An input that the export dropped, such as a state, is zero."""
        if len(window) == len(self.inputs) == 1:
            window = {self.inputs[0].name: next(iter(window.values()))}
        if unknown := window.keys() - {port.name for port in self.inputs}:
            raise NotRunError(f"it has no input {min(unknown)}")
        arguments, batch = [], 1
        for port in self.inputs:
            values = window.get(port.name, np.zeros([size or 1 for size in port.shape]))
            if port.shape and port.shape[0] and port.shape[0] > len(values):
                batch = port.shape[0]
                values = values.repeat(batch, axis=0)
            arguments.append(port.encoding.encode(values))
        return arguments, batch


def _first_of(batch: int, values: np.ndarray) -> np.ndarray:
    values = np.atleast_1d(values)
    return values[: math.ceil(len(values) / batch)]


def leading_to(ends: Sequence[str], layers: dict[str, Layer]) -> dict[str, Layer]:
    """Keeps the layers from which `ends` can be reached through `layers` alone."""
    wanted = set(ends)
    for key in reversed(layers):
        if key in wanted:
            wanted.update(layers[key].reads)
    return {key: layer for key, layer in layers.items() if key in wanted}
