"""Decodes a .tflite into tensors and operators. All that reads one, the user's or our own, starts from these."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from exporters.frontends.limits import MAX_NODES, MAX_TENSOR_VALUES, read_model_file, require_within
from exporters.frontends.onnx.call import UnsupportedError
from exporters.frontends.tflite.schema import operator_names, schema, shape_of, unpack
from exporters.graph import Shape
from tinyml_smolk.errors import InputError, first_line

_TYPE_NAMES = {code: name.lower() for name, code in vars(schema.TensorType).items() if name.isupper()}
_NUMBERS = ("float16", "float32", "float64", "int8", "uint8", "int16", "int32", "int64", "bool")
_BEFORE_COMPUTING = ("RESHAPE", "TRANSPOSE", "SQUEEZE", "EXPAND_DIMS", "QUANTIZE")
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
    is_variable: bool = False  # it keeps its value from one inference to the next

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
    custom_options: bytes = b""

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


@dataclass(frozen=True)
class TfliteFile:
    """One subgraph; the main one stands for the file."""

    content: bytes | None  # None once it is known that TFLite Micro could not run the file as it is
    inputs: list[Tensor]
    outputs: dict[str, Tensor]  # by the names that the model's signature gives them
    operators: list[Operator]
    tensors: tuple[Tensor, ...] = ()  # as the file lists them

    def needed_for(self, outputs: list[Tensor]) -> list[Operator]:
        wanted, needed = set(outputs), []
        for operator in reversed(self.operators):
            if wanted & set(operator.outputs):
                unread = SHAPE_OPERANDS.get(operator.kind)
                wanted |= {tensor for place, tensor in enumerate(operator.inputs) if tensor and place != unread}
                needed.append(operator)
        return needed[::-1]

    def input_range(self) -> tuple[float, float] | None:
        """Returns the real values that the only input can hold, if it is quantised before anything is computed."""
        tensor = self.inputs[0]
        for operator in self.operators:
            if not tensor.quantised and operator.kind in _BEFORE_COMPUTING and operator.inputs[0] is tensor:
                tensor = operator.output
        return tensor.limits if len(self.inputs) == 1 and tensor.quantised and tensor.scales[0] else None

    def maker(self, tensor: Tensor) -> Operator | None:
        return next((operator for operator in self.operators if tensor in operator.outputs), None)


def read_tflite(path: Path) -> TfliteFile:
    """Decodes a user's file, and refuses one that is damaged, too large or stateful."""
    content = read_model_file(path)
    try:
        if content[4:8] != b"TFL3":
            raise ValueError("it does not start as one")
        return _checked(content)
    except InputError:
        raise
    except Exception as error:  # a damaged flatbuffer fails in many ways
        raise InputError(
            f"{path} is not a whole TFLite model ({first_line(error)}).", "Convert or copy it again."
        ) from error


def _checked(content: bytes) -> TfliteFile:
    # Counted before anything is unpacked, since a damaged file can claim billions.
    first = schema.Model.GetRootAs(content, 0).Subgraphs(0)
    require_within(max(first.OperatorsLength(), first.TensorsLength() // 8), MAX_NODES, "operators")
    model = unpack(content)
    file = decode(model, content)[0]
    _refuse_state(file.operators)
    signed = model.signatureDefs[0].outputs if model.signatureDefs else ()
    names = {entry.tensorIndex: entry.name.decode(errors="replace") for entry in signed}
    outputs = {names.get(end.index) or end.name or f"output_{end.index}": end for end in file.outputs.values()}
    if not (file.operators and outputs and all(operator.outputs for operator in file.operators)):
        raise ValueError("it computes nothing")
    return replace(file, content=content, outputs=outputs)


def _refuse_state(operators: list[Operator]) -> None:
    """Refuses a model that keeps values from one inference to the next, since each window is run on its own.

    A fused LSTM has variable tensors whether or not it was trained with a state, so it starts from zero instead.
    """
    kinds = {operator.kind for operator in operators}
    holders = {step.kind for step in operators if any(tensor and tensor.is_variable for tensor in step.inputs)}
    holders = (holders - {"UNIDIRECTIONAL_SEQUENCE_LSTM"}) | (kinds & {"ASSIGN_VARIABLE"})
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


def decode(model: Any, content: bytes = b"") -> list[TfliteFile]:
    """Gives each subgraph of an unpacked model, the main one first. Their outputs are named by position.

    `content` is needed only where the weights follow the flatbuffer, as they may in a user's file.
    """
    later: dict[int, TfliteFile] = {}
    for number in reversed(range(len(model.subgraphs))):  # a loop finds only later ones, so none can call itself
        later[number] = _subgraph(model, number, content, later)
    return list(reversed(later.values()))


def _subgraph(model: Any, number: int, content: bytes, later: dict[int, TfliteFile]) -> TfliteFile:
    graph = model.subgraphs[number]
    tensors = tuple(_tensor(index, stored, model, content) for index, stored in enumerate(graph.tensors or ()))

    def listed(indices: Any) -> list[Tensor]:
        return [] if indices is None else [tensors[index] for index in indices]

    operators = []
    for kind, stored in zip(operator_names(model, graph), graph.operators or (), strict=True):
        places, options = () if stored.inputs is None else stored.inputs, stored.builtinOptions
        inputs = [tensors[index] if index >= 0 else None for index in places]
        operator = Operator(kind, inputs, listed(stored.outputs), options)
        if kind == "WHILE":
            called = options.condSubgraphIndex, options.bodySubgraphIndex
            if number == 0 or min(called) > number:
                operator = replace(operator, graphs=tuple(later[index] for index in called))
        elif kind == "CUSTOM":
            name = (model.operatorCodes[stored.opcodeIndex].customCode or b"CUSTOM").decode(errors="replace")
            custom_options = b"" if stored.customOptions is None else bytes(stored.customOptions)
            operator = replace(operator, kind=name, builtin=False, custom_options=custom_options)
        operators.append(operator)
    outputs = {str(place): tensor for place, tensor in enumerate(listed(graph.outputs))}
    return TfliteFile(None, listed(graph.inputs), outputs, operators, tensors)


def _tensor(index: int, stored: Any, model: Any, content: bytes) -> Tensor:
    shape, dtype, buffer = shape_of(stored), _TYPE_NAMES.get(stored.type, "unknown"), model.buffers[stored.buffer]
    require_within(math.prod(shape), MAX_TENSOR_VALUES, "values in one tensor")
    data = content[buffer.offset : buffer.offset + buffer.size] if buffer.data is None else bytes(buffer.data)
    readable = data and dtype in _NUMBERS and stored.sparsity is None
    value = np.frombuffer(data, dtype).reshape(shape) if readable else None
    stated = stored.quantization
    scales = np.array(stated.scale if stated and stated.scale is not None else (), np.float32)
    zero_points = np.resize(stated.zeroPoint if len(scales) and stated.zeroPoint is not None else 0, len(scales))
    zero_points = zero_points.astype(np.int64)
    if not (np.isfinite(scales) & (scales >= 0)).all():
        raise ValueError("a scale is negative or not a number")
    name, axis = (stored.name or b"").decode(errors="replace"), stated.quantizedDimension if stated else 0
    signature = shape if stored.shapeSignature is None else stored.shapeSignature
    open_shape = tuple(int(size) if size >= 0 else None for size in signature)
    return Tensor(index, name, shape, open_shape, dtype, scales, zero_points, axis, value, stored.isVariable)
