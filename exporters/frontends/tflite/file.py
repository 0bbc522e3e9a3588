"""A user's .tflite file, checked and unpacked into tensors and operators."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from exporters.frontends.limits import MAX_NODES, MAX_TENSOR_VALUES, read_model_file, require_within
from exporters.frontends.onnx.call import UnsupportedError
from exporters.frontends.tflite.schema import BUILTIN_NAMES, schema, shape_of, unpack
from exporters.graph import Shape
from tinyml_smolk.errors import InputError, first_line

_TYPE_NAMES = {code: name.lower() for name, code in vars(schema.TensorType).items() if name.isupper()}
_NUMBERS = ("float16", "float32", "float64", "int8", "uint8", "int16", "int32", "int64", "bool")
# The file states every output's shape, so these need no operand that only works that shape out.
SHAPE_OPERANDS = {"RESHAPE": 1, "BROADCAST_TO": 1, "TILE": 1, "TRANSPOSE_CONV": 0, "FILL": 0, "SHAPE": 0}
SHAPE_OPERANDS |= {"RESIZE_BILINEAR": 1, "RESIZE_NEAREST_NEIGHBOR": 1, "ZEROS_LIKE": 0}


@dataclass(frozen=True, eq=False)
class Tensor:
    index: int
    name: str
    shape: Shape
    open_shape: tuple[int | None, ...]  # None for a size that follows from the batch or the length
    dtype: str
    scales: np.ndarray  # none in float; one, or one for each position along `scaled_axis`
    zero_points: np.ndarray
    scaled_axis: int
    value: np.ndarray | None  # of a constant, as stored

    @property
    def quantised(self) -> bool:
        return len(self.scales) > 0 and "int" in self.dtype

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the most that it can hold, in real units."""
        if not self.quantised or not self.scales[0]:
            return -math.inf, math.inf
        levels, zero, scale = np.iinfo(self.dtype), int(self.zero_points[0]), float(self.scales[0])
        return (levels.min - zero) * scale, (levels.max - zero) * scale

    def real(self) -> np.ndarray:
        """A constant in real units."""
        if self.value is None:
            raise UnsupportedError("its weights or settings are not constants")
        if not self.quantised:
            return self.value.astype(np.float32 if "int" not in self.dtype else np.int64)
        along = [-1 if axis == min(self.scaled_axis, self.value.ndim - 1) else 1 for axis in range(self.value.ndim)]
        return ((self.value - self.zero_points.reshape(along)) * self.scales.reshape(along)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Operator:
    kind: str
    inputs: list[Tensor | None]
    outputs: list[Tensor]
    options: Any
    builtin: bool = True
    graphs: tuple["TfliteFile", ...] = ()  # a loop's condition and its body

    @property
    def output(self) -> Tensor:
        return self.outputs[0]

    @property
    def name(self) -> str:
        """The converter joins the names of all that it fused."""
        return self.output.name.split(";")[0] or self.kind.lower()

    def operand(self, place: int = 0) -> Tensor:
        tensor = self.optional(place)
        if tensor is None:
            raise UnsupportedError(f"it lacks input {place + 1}")
        return tensor

    def optional(self, place: int) -> Tensor | None:
        return self.inputs[place] if place < len(self.inputs) else None

    def setting(self, place: int) -> Any:
        return self.operand(place).real().tolist()

    def axes(self) -> list[int]:
        """Those that a reduction works along."""
        return sorted({axis % len(self.operand().shape) for axis in self.operand(1).real().ravel().tolist()})

    def picks(self) -> list[np.ndarray]:
        """For a slice: the positions that it takes along each axis of its input."""
        shape, starts = self.operand().shape, self.setting(1)
        if self.kind == "SLICE":
            return [start + np.arange(size) for start, size in zip(starts, self.output.shape, strict=True)]
        options, picks = self.options, [np.arange(size) for size in shape]
        entries = [bit for bit in range(len(starts)) if not options.newAxisMask >> bit & 1]
        axis = 0
        for bit in entries:
            if options.ellipsisMask >> bit & 1:
                axis += len(shape) - len(entries) + 1
                continue
            start = None if options.beginMask >> bit & 1 else starts[bit]
            stop = None if options.endMask >> bit & 1 else self.setting(2)[bit]
            single = options.shrinkAxisMask >> bit & 1
            picks[axis] = picks[axis][[start or 0] if single else slice(start, stop, self.setting(3)[bit])]
            axis += 1
        return picks


@dataclass(frozen=True)
class TfliteFile:
    content: bytes | None  # None once it is known that TFLite Micro could not run the file as it is
    inputs: list[Tensor]
    outputs: dict[str, Tensor]  # by the names that the model's signature gives them
    operators: list[Operator]

    def needed_for(self, outputs: list[Tensor]) -> list[Operator]:
        wanted, needed = set(outputs), []
        for operator in reversed(self.operators):
            if wanted & set(operator.outputs):
                unread = SHAPE_OPERANDS.get(operator.kind)
                wanted |= {tensor for place, tensor in enumerate(operator.inputs) if tensor and place != unread}
                needed.append(operator)
        return needed[::-1]

    def maker(self, tensor: Tensor) -> Operator | None:
        return next((operator for operator in self.operators if tensor in operator.outputs), None)


def read_tflite(path: Path) -> TfliteFile:
    content = read_model_file(path)
    try:
        if content[4:8] != b"TFL3":
            raise ValueError("it does not start as one")
        return _unpacked(content)
    except InputError:
        raise
    except Exception as error:  # a damaged flatbuffer fails in many ways
        raise InputError(
            f"{path} is not a whole TFLite model ({first_line(error)}).", "Convert or copy it again."
        ) from error


def _unpacked(content: bytes) -> TfliteFile:
    # Counted before anything is unpacked, since a damaged file can claim billions.
    first = schema.Model.GetRootAs(content, 0).Subgraphs(0)
    require_within(max(first.OperatorsLength(), first.TensorsLength() // 8), MAX_NODES, "operators")
    model = unpack(content)
    _refuse_state(model)
    return _graph(model, 0, content)


def _refuse_state(model: Any) -> None:
    """Refuses a model that keeps values from one inference to the next, since each window is run on its own.

    A fused LSTM has variable tensors whether or not it was trained with a state, so it starts from zero instead.
    """
    graph, holders = model.subgraphs[0], set()
    kinds = [_kind(model, stored)[0] for stored in graph.operators or ()]
    for kind, stored in zip(kinds, graph.operators or (), strict=True):
        inputs = () if stored.inputs is None else stored.inputs
        holds_state = any(index >= 0 and graph.tensors[index].isVariable for index in inputs)
        if kind == "ASSIGN_VARIABLE" or (holds_state and kind != "UNIDIRECTIONAL_SEQUENCE_LSTM"):
            holders.add(kind)
    if holders:
        raise InputError(
            f"The model is stateful: it carries values from one window to the next ({', '.join(sorted(holders))}), "
            "and an export runs each window on its own.",
            "Build it with stateful=False over a window that is long enough, load the same weights, and convert that.",
        )
    if "VAR_HANDLE" in kinds or "CALL_ONCE" in kinds:
        raise InputError(
            "The model is stateful: it keeps weights or tables in variables, which it fills as it starts.",
            "Convert it again with experimental_enable_resource_variables = False, or export the Keras file.",
        )


def _kind(model: Any, stored: Any) -> tuple[str, bool]:
    """Gives an operator's name, and whether it is a builtin."""
    code = model.operatorCodes[stored.opcodeIndex]
    kind = BUILTIN_NAMES.get(max(code.builtinCode, code.deprecatedBuiltinCode), "CUSTOM")
    if kind != "CUSTOM":
        return kind, True
    return code.customCode.decode(errors="replace") if code.customCode else kind, False


def _graph(model: Any, number: int, content: bytes) -> TfliteFile:
    graph = model.subgraphs[number]
    tensors = [read_tensor(index, stored, model, content) for index, stored in enumerate(graph.tensors)]
    operators = []
    for stored in graph.operators:
        kind, builtin = _kind(model, stored)
        inputs = [tensors[index] if index >= 0 else None for index in stored.inputs]
        options, is_loop = stored.builtinOptions, kind == "WHILE" and number == 0
        inner = (options.condSubgraphIndex, options.bodySubgraphIndex) if is_loop else ()
        graphs = tuple(_graph(model, index or len(model.subgraphs), content) for index in inner)
        operators.append(Operator(kind, inputs, [tensors[index] for index in stored.outputs], options, builtin, graphs))
    if number:
        return TfliteFile(
            None,
            [tensors[i] for i in graph.inputs],
            {str(n): tensors[i] for n, i in enumerate(graph.outputs)},
            operators,
        )
    signed = model.signatureDefs[0].outputs if model.signatureDefs else ()
    names = {entry.tensorIndex: entry.name.decode(errors="replace") for entry in signed}
    outputs = {names.get(index) or tensors[index].name or f"output_{index}": tensors[index] for index in graph.outputs}
    if not (operators and outputs and all(operator.outputs for operator in operators)):
        raise ValueError("it computes nothing")
    return TfliteFile(content, [tensors[index] for index in graph.inputs], outputs, operators)


def read_tensor(index: int, stored: Any, model: Any, content: bytes) -> Tensor:
    shape, dtype, buffer = shape_of(stored), _TYPE_NAMES.get(stored.type, "unknown"), model.buffers[stored.buffer]
    require_within(math.prod(shape), MAX_TENSOR_VALUES, "values in one tensor")
    data = content[buffer.offset : buffer.offset + buffer.size] if buffer.data is None else bytes(buffer.data)
    readable = data and dtype in _NUMBERS and stored.sparsity is None
    value = np.frombuffer(data, dtype).reshape(shape) if readable else None
    stated = stored.quantization
    scales = np.array(stated.scale if stated and stated.scale is not None else (), np.float32)
    zero_points = np.resize(stated.zeroPoint if len(scales) and stated.zeroPoint is not None else 0, len(scales))
    if not (np.isfinite(scales) & (scales >= 0)).all():
        raise ValueError("a scale is negative or not a number")
    name, axis = (stored.name or b"").decode(errors="replace"), stated.quantizedDimension if stated else 0
    signature = shape if stored.shapeSignature is None else stored.shapeSignature
    open_shape = tuple(int(size) if size >= 0 else None for size in signature)
    return Tensor(index, name, shape, open_shape, dtype, scales, zero_points.astype(np.int64), axis, value)
