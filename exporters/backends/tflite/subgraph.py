"""Adds tensors and operators to one subgraph of a .tflite. Subgraphs share the buffers and operator codes."""

from typing import Any

import numpy as np

from exporters.frontends.tflite.schema import TENSOR_TYPES, new_table, schema
from exporters.graph import Node, Shape

_SCHEMA_VERSION = 3
_OLD_CODE_LIMIT = 127  # the field that older interpreters read is one byte


class _AlignedBuffer(schema.BufferT):
    """Kernels read constants as words, so each must start on a boundary."""

    def Pack(self, builder: Any) -> int:
        builder.Prep(16, len(self.data))
        return super().Pack(builder)


def _once(known: dict[Any, int], key: Any, table: list[Any], entry: Any) -> int:
    if key not in known:
        known[key] = len(table)
        table.append(entry)
    return known[key]


def _tensor(shape: Shape, dtype: Any, name: str, scales: Any, zero: int) -> Any:
    tensor = new_table("Tensor", shape=list(shape), type=TENSOR_TYPES[dtype], name=name.encode())
    if len(scales):
        tensor.quantization = new_table("QuantizationParameters", scale=list(scales), zeroPoint=[zero] * len(scales))
    return tensor


class Subgraph:
    """Tensors are known by their places in `table.tensors`. Without a parent it is the main subgraph of a new file."""

    def __init__(self, name: str = "main", parent: "Subgraph | None" = None) -> None:
        self.model: Any = parent.model if parent else self._new_model()
        self._shared: dict[bytes | str, int] = parent._shared if parent else {}
        self._constants: dict[tuple[Any, ...], int] = {}
        self.number = len(self.model.subgraphs)
        self.table = new_table("SubGraph", name=name.encode(), tensors=[], operators=[])
        self.model.subgraphs.append(self.table)

    @staticmethod
    def _new_model() -> Any:
        parts = {"subgraphs": [], "operatorCodes": [], "buffers": [new_table("Buffer")]}
        return new_table("Model", version=_SCHEMA_VERSION, description=b"tinyml-smolk", **parts)

    def tensor(self, shape: Shape, dtype: Any = np.float32, name: str = "", scales: Any = (), zero: int = 0) -> int:
        self.table.tensors.append(_tensor(shape, dtype, name, scales, zero))
        return len(self.table.tensors) - 1

    def output_of(self, node: Node) -> int:
        """Adds the tensor that holds a node's values."""
        return self.tensor(node.shape, node.dtype, node.name, [node.scale] if node.quant else [], node.zero_point)

    def constant(self, value: np.ndarray, scales: Any = (), zero: int = 0, axis: int = 0) -> int:
        """Equal constants, such as those of tiles, are stored once."""
        tensor = _tensor(value.shape, value.dtype.type, "", scales, zero)
        if tensor.quantization:
            tensor.quantization.quantizedDimension = axis
        buffer, content = _AlignedBuffer(), value.tobytes()
        buffer.data = np.frombuffer(content, np.uint8)
        tensor.buffer = _once(self._shared, content, self.model.buffers, buffer)
        key = (tensor.buffer, value.shape, value.dtype.str, tuple(scales), zero)
        place = _once(self._constants, key, self.table.tensors, tensor)
        if value.dtype != np.float16:
            return place
        # Widened just before each use, so that the arena holds one layer's weights at a time.
        widened = self.tensor(value.shape)
        self.operator("DEQUANTIZE", 3, [place], [widened])
        return widened

    def operator(self, builtin: str, version: int, inputs: list[int], outputs: list[int], options: Any = None) -> Any:
        code = getattr(schema.BuiltinOperator, builtin)
        entry = new_table(
            "OperatorCode", builtinCode=code, deprecatedBuiltinCode=min(code, _OLD_CODE_LIMIT), version=version
        )
        opcode = _once(self._shared, builtin, self.model.operatorCodes, entry)
        self.model.operatorCodes[opcode].version = max(version, self.model.operatorCodes[opcode].version)
        operator = new_table("Operator", opcodeIndex=opcode, inputs=inputs, outputs=outputs, builtinOptions=options)
        if options:
            operator.builtinOptionsType = getattr(schema.BuiltinOptions, type(options).__name__.removesuffix("T"))
        self.table.operators.append(operator)
        return operator

    def custom_operator(self, code: str, inputs: list[int], outputs: list[int], options: bytes) -> None:
        """A file can hold custom operators of one `code` only."""
        operator = self.operator("CUSTOM", 1, inputs, outputs)
        operator.customOptions = list(options)
        self.model.operatorCodes[operator.opcodeIndex].customCode = code.encode()
