"""Where values enter and leave a graph."""

import numpy as np

from exporters.graph.node import LayerField, Node, with_fields


@with_fields
class Input(Node):
    integer: bool = False  # int32 positions, for a Pick


class Outputs(Node):
    """A graph with several outputs ends in this node, which only lists them."""

    def receptive_field(self, axis: int) -> LayerField:
        return LayerField(axis)


@with_fields
class Const(Node):
    value: np.ndarray

    def compute(self, *_: np.ndarray) -> np.ndarray:
        return self.value


def const(value: np.ndarray, name: str = "") -> Const:
    return Const((), value.shape, name, value=value.astype(np.float32))
