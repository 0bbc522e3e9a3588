"""Writes a graph as a .tflite, with builtin operators only."""

from typing import Any

import numpy as np

from exporters.backends.tflite.builtins import BUILTINS
from exporters.backends.tflite.lowering import lowered
from exporters.frontends.tflite.schema import TENSOR_TYPES, new_table, pack, schema
from exporters.graph import Graph, Node, ops

_SCHEMA_VERSION = 3
_OLD_CODE_LIMIT = 127  # the field that older interpreters read is one byte
# Desktop TFLite picks a kernel by version; these are the first that take int8. TFLite Micro ignores them.
_INT8_VERSIONS = {"CONV_2D": 3, "DEPTHWISE_CONV_2D": 3, "RESHAPE": 1, "ELU": 1, "HARD_SWISH": 1}


def needs_pad_operator(node: ops.Sliding) -> bool:
    """A convolution can itself pad only as SAME does."""
    return node.window.padded and node.window != node.window.with_same_pads(node.source.shape)


def _with_explicit_pads(graph: Graph) -> Graph:
    def change(_: Node, node: Node) -> Node | None:
        if not isinstance(node, ops.Sliding) or not needs_pad_operator(node):
            return None
        return node.but(inputs=(ops.pad_for(node.source, node.window),), window=node.window.but(pads=((0, 0), (0, 0))))

    return graph.map(change)


def write_graph(graph: Graph) -> bytes:
    return pack(_Writer(lowered(_with_explicit_pads(graph))).model)


class _AlignedBuffer(schema.BufferT):
    """Kernels read constants as words, so each must start on a boundary."""

    def Pack(self, builder: Any) -> int:
        builder.Prep(16, len(self.data))
        return super().Pack(builder)


class _Writer:
    def __init__(self, graph: Graph) -> None:
        self._subgraph = new_table("SubGraph", name=b"main", tensors=[], operators=[])
        self.model = new_table(
            "Model",
            version=_SCHEMA_VERSION,
            description=b"tinyml-smolk",
            subgraphs=[self._subgraph],
            operatorCodes=[],
            buffers=[new_table("Buffer")],
        )
        self._places: dict[Node, int] = {}
        self._known: dict[tuple[Any, ...], int] = {}
        for node in graph.nodes:
            if not isinstance(node, ops.Outputs):
                self._write(node)
        self._subgraph.inputs = [self._places[node] for node in graph.inputs]
        self._subgraph.outputs = [self._places[node] for node in graph.results]

    def _once(self, key: tuple[Any, ...], table: list[Any], entry: Any) -> int:
        if key not in self._known:
            self._known[key] = len(table)
            table.append(entry)
        return self._known[key]

    def _tensor(self, shape: tuple[int, ...], dtype: Any, name: str, scales: Any = (), zero: int = 0) -> Any:
        tensor = new_table("Tensor", shape=list(shape), type=TENSOR_TYPES[dtype], name=name.encode())
        if len(scales):
            tensor.quantization = new_table(
                "QuantizationParameters", scale=list(scales), zeroPoint=[zero] * len(scales)
            )
        return tensor

    def _activation(self, node: Node) -> int:
        dtype, scales = (
            (np.int8, [node.scale]) if node.quant else (np.int32 if getattr(node, "integer", False) else np.float32, [])
        )
        self._subgraph.tensors.append(self._tensor(node.shape, dtype, node.name, scales, node.zero_point))
        return len(self._subgraph.tensors) - 1

    def _constant(self, value: np.ndarray, scales: Any = (), zero: int = 0, axis: int = 0) -> int:
        """Tiles and unrolled steps share their constants."""
        tensor = self._tensor(value.shape, value.dtype.type, "", scales, zero)
        if tensor.quantization:
            tensor.quantization.quantizedDimension = axis
        buffer, content = _AlignedBuffer(), value.tobytes()
        buffer.data = np.frombuffer(content, np.uint8)
        tensor.buffer = self._once((content,), self.model.buffers, buffer)
        key = (tensor.buffer, value.shape, value.dtype.str, tuple(scales), zero)
        place = self._once(key, self._subgraph.tensors, tensor)
        if value.dtype != np.float16:
            return place
        # Widened just before each use, so that the arena holds one layer's weights at a time.
        widened = self._activation(ops.Dequantise((), value.shape))
        self._operator("DEQUANTIZE", 3, [place], widened, None)
        return widened

    def _operator(self, builtin: str, version: int, inputs: list[int], output: int, options: Any) -> None:
        code = getattr(schema.BuiltinOperator, builtin)
        entry = new_table(
            "OperatorCode", builtinCode=code, deprecatedBuiltinCode=min(code, _OLD_CODE_LIMIT), version=version
        )
        opcode = self._once((builtin,), self.model.operatorCodes, entry)
        self.model.operatorCodes[opcode].version = max(version, self.model.operatorCodes[opcode].version)
        operator = new_table("Operator", opcodeIndex=opcode, inputs=inputs, outputs=[output], builtinOptions=options)
        if options:
            operator.builtinOptionsType = getattr(schema.BuiltinOptions, type(options).__name__.removesuffix("T"))
        self._subgraph.operators.append(operator)

    def _write(self, node: Node) -> None:
        if isinstance(node, ops.Const):
            self._places[node] = self._constant(node.value, [node.scale] if node.quant else [], node.zero_point)
            return
        self._places[node] = self._activation(node)
        if not isinstance(node, ops.Input):
            builtin = BUILTINS[node](node)
            constants = [
                self._constant(operand.value, operand.scales, axis=operand.axis) for operand in builtin.constants
            ]
            version = _INT8_VERSIONS.get(builtin.name, 2) if node.quant or builtin.name == "DEQUANTIZE" else 1
            inputs = [self._places[source] for source in node.inputs]
            inputs = constants + inputs if builtin.constants_first else inputs + constants
            self._operator(builtin.name, version, inputs, self._places[node], builtin.options)
