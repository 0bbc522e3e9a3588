"""The arena that the pinned Arduino library needs for a .tflite file on a 32-bit board.

The desktop interpreter is a later TFLite Micro with other kernels and 64-bit pointers, so its count can be off either
way. The sizes here were measured allocation by allocation, with the library running on the virtual board.
"""

import itertools
import math
from typing import Any

from exporters.backends.memory import Buffer, place, round_up
from exporters.frontends.tflite.schema import operator_names, schema, unpack

_ALIGNMENT = 16
_INTERPRETER_BYTES, _PORT_BYTES, _TENSOR_BYTES, _NODE_BYTES = 192, 96, 12, 44
_SUBGRAPH_BYTES = 32  # for each that a loop adds
# An operator's parsed options, and its kernel's own record rounded up to the alignment.
_OPERATOR_BYTES = {
    "ADD": 4 + 64,
    "AVERAGE_POOL_2D": 40 + 48,
    "CONCATENATION": 8 + 32,
    "CONV_2D": 24 + 64,
    "CUSTOM": 0,
    "DEPTHWISE_CONV_2D": 28 + 64,
    "DEQUANTIZE": 32,
    "ELU": 256,
    "GATHER": 8 + 32,
    "HARD_SWISH": 32,
    "LEAKY_RELU": 4 + 32,
    "LOGISTIC": 16,
    "MAX_POOL_2D": 40 + 48,
    "MUL": 4 + 48,
    "PAD": 64,
    "RESHAPE": 36,
    "SOFTMAX": 4 + 64,
    "STRIDED_SLICE": 20 + 96,
    "TANH": 16,
    "TRANSPOSE": 0,
}
_OTHER_OPERATOR_BYTES = 128  # an allowance, not a measurement
_VALUE_BYTES = {schema.TensorType.INT8: 1, schema.TensorType.FLOAT16: 2, schema.TensorType.INT16: 2}
# Allowances for our resolver: an operator's plan, a function's table, an output channel's scaling and sum, and scratch.
_PLAN_BYTES, _TABLE_BYTES, _SCALING_BYTES, _SCRATCH_BYTES, _SCRATCH_BYTES_A_TAP = 160, 256, 16, 18_432, 40
_WEIGHTED = ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED")
_TABLES = ("LOGISTIC", "TANH", "RELU", "RELU6", "LEAKY_RELU", "HARD_SWISH", "QUANTIZE")


def library_arena_bytes(content: bytes) -> int:
    """What the library keeps, and the larger of its tensors' memory and what it borrows while it starts."""
    model = unpack(content)
    main, graphs = model.subgraphs[0], model.subgraphs
    steps = [(*step, graph.tensors) for graph in graphs for step in _steps(model, graph)]
    scales = [_scale_count(*step) for step in steps]
    scratches = sum(_scratch_bytes(*step) > 0 for step in steps)
    tensors = sum(len(graph.tensors) for graph in graphs)
    kept = (
        _INTERPRETER_BYTES
        + _SUBGRAPH_BYTES * (len(graphs) - 1)
        + _PORT_BYTES * (len(main.inputs) + len(main.outputs))
        + _TENSOR_BYTES * tensors
        + sum(_NODE_BYTES + _OPERATOR_BYTES.get(name, _OTHER_OPERATOR_BYTES) for name, _, _ in steps)
        + sum(2 * round_up(4 * count, _ALIGNMENT) for count in scales)
        + 4 * scratches
    )
    # Upper bounds: the planner's lists, and the copies of its tensors that one operator makes as it is prepared.
    buffers = scratches + sum(len(activation_buffers(graph)) for graph in graphs)
    planning = 32 * (tensors + scratches) + 40 * buffers
    preparing = 2_304 + 12 * max(scales, default=0)
    borrowed = 16 * (scratches + 12) + max(planning, preparing)
    return round_up(kept + max(_planned_bytes(model), borrowed), _ALIGNMENT)


def _steps(model: Any, graph: Any) -> list[tuple[str, Any]]:
    return list(zip(operator_names(model, graph), graph.operators, strict=True))


def _planned_bytes(model: Any) -> int:
    """The library plans all subgraphs at once, counting the steps inside a loop as if they stood in its place."""
    tensors: list[list[Buffer]] = [[] for _ in model.subgraphs]
    scratch: list[Buffer] = []

    def walk(number: int, now: int) -> int:
        graph, starts, ends = model.subgraphs[number], [], []
        entered = now
        for name, operator in _steps(model, graph):
            starts.append(now := now + 1)
            if name == "WHILE":
                options = operator.builtinOptions
                now = walk(options.bodySubgraphIndex, walk(options.condSubgraphIndex, now))
            ends.append(now)
            if size := _scratch_bytes(name, operator, graph.tensors):
                scratch.append(Buffer(round_up(size, _ALIGNMENT), now, now))
        read, ends = {index for operator in graph.operators for index in operator.inputs}, [*ends, now]
        for index, buffer in activation_buffers(graph).items():
            first = entered if index in graph.inputs else starts[buffer.first]
            idle = index in graph.inputs and index not in read and index not in graph.outputs
            tensors[number].append(Buffer(buffer.size, first, entered if idle else ends[buffer.last]))
        return now

    walk(0, 0)
    # Of two buffers of one size, the library places the later one first.
    return place([*itertools.chain(*tensors), *scratch][::-1], _ALIGNMENT)


def resolver_arena_bytes(content: bytes) -> int:
    """An upper bound on the arena for a builtin-only .tflite under our resolver."""
    model = unpack(content)
    graph = model.subgraphs[0]
    names = operator_names(model)
    weighted = [operator for name, operator in zip(names, graph.operators, strict=True) if name in _WEIGHTED]
    outputs = [int(graph.tensors[operator.outputs[0]].shape[-1]) for operator in weighted]
    weights = [math.prod(map(int, graph.tensors[operator.inputs[1]].shape)) for operator in weighted]
    longest = max((count // channels for count, channels in zip(weights, outputs, strict=True)), default=0)
    plans = sum(_PLAN_BYTES + _TABLE_BYTES * (name in _TABLES) for name in names) + _SCALING_BYTES * sum(outputs)
    return round_up(library_arena_bytes(content) + plans + _SCRATCH_BYTES + _SCRATCH_BYTES_A_TAP * longest, _ALIGNMENT)


def activation_buffers(graph: Any) -> dict[int, Buffer]:
    """By tensor, in the order in which the library lists them."""
    lives = {index: [0, 0] for index in graph.inputs}
    for step, operator in enumerate(graph.operators):
        lives |= {index: [step, step] for index in operator.outputs if index not in lives}
        for index in lives.keys() & set(operator.inputs):
            lives[index][1] = step
    for index in graph.outputs:
        lives[index][1] = len(graph.operators)
    return {index: Buffer(round_up(_bytes(graph.tensors[index]), _ALIGNMENT), *lives[index]) for index in sorted(lives)}


def _bytes(tensor: Any) -> int:
    return math.prod(map(int, tensor.shape)) * _VALUE_BYTES.get(tensor.type, 4)


def _is_int8(operator: Any, tensors: list[Any]) -> bool:
    return tensors[operator.outputs[0]].type == schema.TensorType.INT8


def _scale_count(name: str, operator: Any, tensors: list[Any]) -> int:
    """The length of the two arrays of scaling figures that an int8 kernel keeps."""
    if not _is_int8(operator, tensors):
        return 0
    shape = tensors[operator.outputs[0]].shape
    # With over two axes and whole words of input, the library runs FULLY_CONNECTED as a 1x1 convolution.
    convolves = name == "FULLY_CONNECTED" and len(shape) > 2 and tensors[operator.inputs[1]].shape[-1] % 4 == 0
    if convolves or name in ("CONV_2D", "DEPTHWISE_CONV_2D"):
        return int(shape[-1])
    return len(operator.inputs) if name == "CONCATENATION" else 0


def _scratch_bytes(name: str, operator: Any, tensors: list[Any]) -> int:
    """What CMSIS-NN asks for while this operator runs."""
    if not _is_int8(operator, tensors) or name not in ("CONV_2D", "DEPTHWISE_CONV_2D", "AVERAGE_POOL_2D"):
        return 0
    channels, options = int(tensors[operator.inputs[0]].shape[-1]), operator.builtinOptions
    if name == "AVERAGE_POOL_2D":
        return 4 * channels
    _, height, width, depth = map(int, tensors[operator.inputs[1]].shape)
    dense = options.dilationHFactor == options.dilationWFactor == 1
    if name == "DEPTHWISE_CONV_2D":
        return 2 * height * width * channels if dense and depth == channels else 0
    pointwise = dense and height == width == options.strideH == options.strideW == 1
    return 0 if pointwise else 4 * height * width * channels
