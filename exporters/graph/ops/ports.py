"""Where values enter and leave a graph."""

from collections.abc import Callable
from typing import Self

import numpy as np

from exporters.graph.node import LayerField, Node, with_fields


@with_fields
class Input(Node):
    integer: bool = False  # int32 positions, for a Pick

    @property
    def dtype(self) -> type:
        return np.int32 if self.integer else super().dtype


@with_fields
class Outputs(Node):
    """A graph with several outputs ends in this node, which only lists them, in the order that they are computed."""

    first: int = 0  # which of them is output 0; the others follow it round

    def receptive_field(self, axis: int) -> LayerField:
        return LayerField(axis)


@with_fields
class Const(Node):
    value: np.ndarray

    def compute(self, *_: np.ndarray) -> np.ndarray:
        return self.value

    def with_constants(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        return self.but(value=change(self.value)) if self.size > 1 else self


def const(value: np.ndarray, name: str = "") -> Const:
    return Const((), value.shape, name, value=value.astype(np.float32))
