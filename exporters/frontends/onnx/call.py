"""One ONNX node as its converter sees it, and the moves between ONNX's axis order and ours."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from exporters.graph import CHANNELS, HEIGHT, TIME, Node, Shape, ops
from exporters.graph.layouts import layout, positions, rearrange
from tinyml_smolk.onnx_model import open_session

Operand = Node | np.ndarray | None  # computed from the signal, constant, or left out


class UnsupportedError(Exception):
    """This use of an operator has no counterpart on the board."""


@dataclass(frozen=True)
class Call:
    proto: onnx.NodeProto
    name: str
    operands: list[Operand]
    shapes: list[Shape]  # the shapes of the node's outputs
    opset: int

    @property
    def shape(self) -> Shape:
        return self.shapes[0]

    def attribute(self, name: str, default: Any = None) -> Any:
        found = next((helper.get_attribute_value(a) for a in self.proto.attribute if a.name == name), default)
        return found.decode() if isinstance(found, bytes) else found

    def signal(self, position: int = 0) -> Node:
        operand = self.operands[position]
        if not isinstance(operand, Node):
            raise UnsupportedError(f"input {position + 1} must be the signal")
        return operand

    def constant(self, position: int, default: Any = None) -> np.ndarray:
        operand = self.operands[position] if position < len(self.operands) else None
        if isinstance(operand, Node):
            raise UnsupportedError(f"input {position + 1} must be a constant")
        return np.asarray(default) if operand is None else operand

    def probe(self, value: np.ndarray) -> list[np.ndarray]:
        """What ONNX Runtime makes of `value` in place of the signal; it settles every mode and default."""
        self.signal()
        constants = {name: self.constant(i) for i, name in enumerate(self.proto.input) if i and name}
        graph = helper.make_graph(
            [self.proto],
            "probe",
            [helper.make_tensor_value_info(self.proto.input[0], onnx.TensorProto.FLOAT, value.shape)],
            [helper.make_empty_tensor_value_info(name) for name in self.proto.output],
            [numpy_helper.from_array(constant, name) for name, constant in constants.items()],
        )
        model = helper.make_model_gen_version(graph, opset_imports=[helper.make_opsetid("", self.opset)])
        return open_session(model).run(None, {self.proto.input[0]: value.astype(np.float32)})


Converter = Callable[[Call], Node | list[Node]]


def our_axes(shape: Shape) -> list[int]:
    """Where each ONNX axis goes. A leading 1 is the batch, the next axis holds channels, and the last time."""
    batch = [0] if len(shape) > 1 and shape[0] == 1 else []
    others = {1: [CHANNELS], 2: [CHANNELS, TIME], 3: [CHANNELS, HEIGHT, TIME]}.get(len(shape) - len(batch))
    if others is None:
        raise UnsupportedError(f"its tensor {shape} needs one to three axes after the batch")
    return batch + others


def to_our_order(value: np.ndarray, axes: list[int]) -> np.ndarray:
    widened = value.reshape(value.shape + (1,) * (4 - value.ndim))
    return np.moveaxis(widened, range(len(axes)), axes)


def channels_last(node: Node, axes: list[int] | None = None) -> Node:
    return rearrange(node, lambda index: to_our_order(index, axes or our_axes(node.shape)))


def channels_first(node: Node, shape: Shape, axes: list[int] | None = None) -> Node:
    return layout(node, _onnx_order(node.shape, shape, axes or our_axes(shape)))


def _onnx_order(ours: Shape, theirs: Shape, axes: list[int]) -> np.ndarray:
    return np.moveaxis(positions(ours), axes, range(len(axes))).reshape(theirs)


def elementwise(node: Node, compute: Callable[..., Node], *constants: np.ndarray) -> Node:
    """Apply `compute` where the values already lie, with each constant arranged to match."""
    if isinstance(node, ops.Layout) and not isinstance(node.source, ops.Input | ops.Layout):
        stored, index = node.source, node.index
    else:
        stored = channels_last(node)
        index = _onnx_order(stored.shape, node.shape, our_axes(node.shape))
    arranged = []
    for constant in constants:
        scattered = np.empty(node.size, np.float32)
        scattered[index.ravel()] = np.broadcast_to(constant, node.shape).ravel()
        arranged.append(scattered.reshape(stored.shape))
    return layout(compute(stored, *arranged), index)
