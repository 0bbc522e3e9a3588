"""One ONNX node as its converter sees it, and the moves between ONNX's axis order and ours."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from exporters.frontends.onnx import editing
from exporters.graph import CHANNELS, HEIGHT, TIME, Graph, Node, Shape, ops
from exporters.graph.layouts import layout, positions, rearrange
from tinyml_smolk.models.onnx_model import open_session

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
    dtypes: dict[str, np.dtype]  # of the model's tensors, by name; a Node holds each as floats
    read: set[str | int] = field(default_factory=set)  # the attributes and input places that were asked for

    @property
    def shape(self) -> Shape:
        return self.shapes[0]

    def attribute(self, name: str, default: Any = None) -> Any:
        self.read.add(name)
        found = editing.attribute(self.proto, name, default)
        return found.decode() if isinstance(found, bytes) else found

    def operand(self, position: int) -> Operand:
        self.read.add(position)
        return self.operands[position] if position < len(self.operands) else None

    def given(self, count: int) -> list[Node | np.ndarray]:
        """Those of the first `count` operands that are not left out."""
        return [operand for operand in map(self.operand, range(count)) if operand is not None]

    @property
    def tensors(self) -> list[Node | np.ndarray]:
        """The operands that are given, for a converter that uses every one."""
        return self.given(len(self.operands))

    @property
    def values(self) -> list[Node | np.ndarray]:
        """The operands that are given, with constants as floats."""
        return [x if isinstance(x, Node) else x.astype(np.float32) for x in self.tensors]

    def signal(self, position: int = 0) -> Node:
        operand = self.operand(position)
        if not isinstance(operand, Node):
            raise UnsupportedError(f"input {position + 1} must be the signal")
        return operand

    def constant(self, position: int, default: Any = None) -> np.ndarray:
        operand = self.operand(position)
        if isinstance(operand, Node):
            raise UnsupportedError(f"input {position + 1} must be a constant")
        return np.asarray(default) if operand is None else operand

    def probe(self, value: np.ndarray) -> list[np.ndarray]:
        """What ONNX Runtime makes of `value` in place of the signal; that covers every mode and default."""
        self.signal()
        self.read.update(entry.name for entry in self.proto.attribute)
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


def with_names(call: Call, results: list[Node]) -> list[Node]:
    """Each step that a converter left unnamed is named after its ONNX node, so that reports can point to it."""
    given: list[Node] = []
    for operand in call.operands:
        while isinstance(operand, Node):
            given.append(operand)
            operand = operand.source if isinstance(operand, ops.Layout) else None
    rebuilt = {node: node for node in given}
    for node in Graph(tuple(given), ops.Outputs(tuple(results), ())).nodes:
        if node not in rebuilt:
            name = node.name or ("" if isinstance(node, ops.Layout | ops.Const) else f"{call.name} {node.kind}")
            rebuilt[node] = node.but(inputs=tuple(rebuilt[source] for source in node.inputs), name=name)
    return [rebuilt[node] for node in results]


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
    return layout(node, onnx_order(node.shape, shape, axes or our_axes(shape)))


def onnx_order(ours: Shape, theirs: Shape, axes: list[int]) -> np.ndarray:
    return np.moveaxis(positions(ours), axes, range(len(axes))).reshape(theirs)
