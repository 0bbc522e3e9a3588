"""The arena that the pinned Arduino library needs for a .tflite file on a 32-bit board.

The desktop interpreter is a later TFLite Micro with other kernels and 64-bit pointers, so its count can be off either
way. The sizes here were measured allocation by allocation, with the library running on the virtual board.
"""

import itertools
import math

from exporters.backends.memory import Buffer, place, round_up
from exporters.frontends.tflite.file import Operator, Tensor, TfliteFile, decode
from exporters.frontends.tflite.schema import unpack

_ALIGNMENT = 16
_INTERPRETER_BYTES, _PORT_BYTES, _TENSOR_BYTES, _NODE_BYTES = 192, 96, 12, 44
_SUBGRAPH_BYTES = 32  # for each that a loop adds
# An operator's parsed options, and its kernel's own record rounded up to the alignment.
_OPERATOR_BYTES = {
    "ADD": 4 + 64,
    "AVERAGE_POOL_2D": 40 + 48,
    "CONCATENATION": 8 + 32,
    "CONV_2D": 24 + 64,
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
_INT16_TABLE_BYTES, _LONG_INT16_FILTER = 2 * 513, 512
_OTHER_OPERATOR_BYTES = 128  # an allowance, not a measurement
_VALUE_BYTES = {"int8": 1, "float16": 2, "int16": 2}
# Allowances for our resolver: an operator's plan, a function's table, an output channel's scaling and sum, and scratch.
_PLAN_BYTES, _TABLE_BYTES, _SCALING_BYTES, _SCRATCH_BYTES, _SCRATCH_BYTES_A_TAP = 160, 256, 16, 18_432, 40
_WEIGHTED = ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED")
_TABLES = ("LOGISTIC", "TANH", "RELU", "RELU6", "LEAKY_RELU", "HARD_SWISH", "QUANTIZE")


def library_arena_bytes(content: bytes) -> int:
    """What the library keeps, and the larger of its tensors' memory and what it borrows while it starts."""
    graphs = decode(unpack(content))
    main, steps = graphs[0], [step for graph in graphs for step in graph.operators]
    scales = [_scale_count(step) for step in steps]
    scratches = sum(_scratch_bytes(step) > 0 for step in steps)
    tensors = sum(len(graph.tensors) for graph in graphs)
    kept = (
        _INTERPRETER_BYTES
        + _SUBGRAPH_BYTES * (len(graphs) - 1)
        + _PORT_BYTES * (len(main.inputs) + len(main.outputs))
        + _TENSOR_BYTES * tensors
        + _NODE_BYTES * len(steps)
        + sum(_OPERATOR_BYTES.get(step.kind, _OTHER_OPERATOR_BYTES if step.builtin else 0) for step in steps)
        + sum(2 * round_up(4 * count, _ALIGNMENT) for count in scales)
        + sum(map(_table_bytes, steps))
        + 4 * scratches
    )
    # Upper bounds: the planner's lists, and the copies of its tensors that one operator makes as it is prepared.
    buffers = scratches + sum(len(activation_buffers(graph)) for graph in graphs)
    planning = 32 * (tensors + scratches) + 40 * buffers
    preparing = 2_304 + 12 * max(scales, default=0)
    borrowed = 16 * (scratches + 12) + max(planning, preparing)
    return round_up(kept + max(_planned_bytes(graphs), borrowed), _ALIGNMENT)


def _planned_bytes(graphs: list[TfliteFile]) -> int:
    """The library plans all subgraphs at once, counting the steps inside a loop as if they stood in its place."""
    tensors: list[list[Buffer]] = [[] for _ in graphs]
    scratch: list[Buffer] = []

    def walk(number: int, now: int) -> int:
        graph, starts, ends = graphs[number], [], []
        entered = now
        for operator in graph.operators:
            starts.append(now := now + 1)
            if operator.kind == "WHILE":
                now = walk(operator.options.bodySubgraphIndex, walk(operator.options.condSubgraphIndex, now))
            ends.append(now)
            if size := _scratch_bytes(operator):
                scratch.append(Buffer(round_up(size, _ALIGNMENT), now, now))
        read, ends = {tensor for operator in graph.operators for tensor in operator.inputs}, [*ends, now]
        for tensor, buffer in activation_buffers(graph).items():
            first = entered if tensor in graph.inputs else starts[buffer.first]
            idle = tensor in graph.inputs and tensor not in read and tensor not in graph.outputs.values()
            tensors[number].append(Buffer(buffer.size, first, entered if idle else ends[buffer.last]))
        return now

    walk(0, 0)
    # Of two buffers of one size, the library places the later one first.
    return place([*itertools.chain(*tensors), *scratch][::-1], _ALIGNMENT)


def resolver_arena_bytes(content: bytes) -> int:
    """An upper bound on the arena for a builtin-only .tflite under our resolver."""
    operators = decode(unpack(content))[0].operators
    weighted = [operator for operator in operators if operator.kind in _WEIGHTED]
    outputs = [operator.output.shape[-1] for operator in weighted]
    weights = [math.prod(operator.operand(1).shape) for operator in weighted]
    longest = max((count // channels for count, channels in zip(weights, outputs, strict=True)), default=0)
    plans = sum(_PLAN_BYTES + _TABLE_BYTES * (x.kind in _TABLES) for x in operators) + _SCALING_BYTES * sum(outputs)
    return round_up(library_arena_bytes(content) + plans + _SCRATCH_BYTES + _SCRATCH_BYTES_A_TAP * longest, _ALIGNMENT)


def activation_buffers(graph: TfliteFile) -> dict[Tensor, Buffer]:
    """Gives each computed tensor's size and lifetime, in the order in which the library lists them."""
    lives = {tensor: [0, 0] for tensor in graph.inputs}
    for step, operator in enumerate(graph.operators):
        lives |= {tensor: [step, step] for tensor in operator.outputs if tensor not in lives}
        for tensor in lives.keys() & operator.inputs:
            lives[tensor][1] = step
    for tensor in graph.outputs.values():
        lives[tensor][1] = len(graph.operators)
    return {tensor: Buffer(_bytes(tensor), *lives[tensor]) for tensor in graph.tensors if tensor in lives}


def _bytes(tensor: Tensor) -> int:
    return round_up(math.prod(tensor.shape) * _VALUE_BYTES.get(tensor.dtype, 4), _ALIGNMENT)


def _table_bytes(operator: Operator) -> int:
    """A softmax of int16 values keeps two tables."""
    has_tables = operator.kind == "SOFTMAX" and operator.operand().dtype == "int16"
    return 2 * round_up(_INT16_TABLE_BYTES, _ALIGNMENT) if has_tables else 0


def _scale_count(operator: Operator) -> int:
    """The length of the two arrays of scaling figures that an integer kernel keeps."""
    if operator.output.dtype not in ("int8", "int16"):
        return 0
    name, shape = operator.kind, operator.output.shape
    # With over two axes and whole words of input, the library runs FULLY_CONNECTED as a 1x1 convolution.
    convolves = name == "FULLY_CONNECTED" and len(shape) > 2 and operator.operand(1).shape[-1] % 4 == 0
    if convolves or name in ("CONV_2D", "DEPTHWISE_CONV_2D"):
        return shape[-1]
    return len(operator.inputs) if name == "CONCATENATION" else 0


def _scratch_bytes(operator: Operator) -> int:
    """What CMSIS-NN asks for while this operator runs."""
    name, options = operator.kind, operator.options
    if name == "CONV_2D" and operator.output.dtype == "int16":
        depth, dense = math.prod(operator.operand(1).shape[1:]), options.dilationHFactor == options.dilationWFactor == 1
        return 4 * depth if dense and depth < _LONG_INT16_FILTER else 0
    if operator.output.dtype != "int8" or name not in ("CONV_2D", "DEPTHWISE_CONV_2D", "AVERAGE_POOL_2D"):
        return 0
    channels = operator.operand().shape[-1]
    if name == "AVERAGE_POOL_2D":
        return 4 * channels
    _, height, width, depth = operator.operand(1).shape
    dense = options.dilationHFactor == options.dilationWFactor == 1
    if name == "DEPTHWISE_CONV_2D":
        return 2 * height * width * channels if dense and depth == channels else 0
    pointwise = dense and height == width == options.strideH == options.strideW == 1
    return 0 if pointwise else 4 * height * width * channels
