"""Writes a graph as a .tflite, with builtin operators only."""

from typing import Any

import numpy as np

from exporters import ops
from exporters.flatbuffer.schema import FUSED_ACTIVATIONS, PLAIN_OPERATORS, TENSOR_TYPES, pack, schema
from exporters.graph import Graph, Node

_SCHEMA_VERSION = 3
_OLD_CODE_LIMIT = 127  # the field that older interpreters read is one byte
# Desktop TFLite picks a kernel by version; these are the first that take int8. TFLite Micro ignores them.
_INT8_VERSIONS = {"CONV_2D": 3, "DEPTHWISE_CONV_2D": 3, "RESHAPE": 1, "ELU": 1, "HARD_SWISH": 1}


def needs_pad_operator(node: Node) -> bool:
    """A convolution can itself pad only as SAME does."""
    return node.window.padded and node.window != node.window.with_same_pads(node.source.shape)


def _with_explicit_pads(graph: Graph) -> Graph:
    def change(_: Node, node: Node) -> Node | None:
        if not needs_pad_operator(node):
            return None
        return node.but(inputs=(ops.pad_for(node.source, node.window),), window=node.window.but(pads=((0, 0), (0, 0))))

    return graph.map(change)


def write_graph(graph: Graph) -> bytes:
    return pack(_Writer(_with_explicit_pads(graph)).model)


def _new(kind: str, **fields: Any) -> Any:
    table = getattr(schema, f"{kind}T")()
    for name, value in fields.items():
        setattr(table, name, value)
    return table


class _AlignedBuffer(schema.BufferT):
    """Kernels read constants as words, so each must start on a boundary."""

    def Pack(self, builder: Any) -> int:
        builder.Prep(16, len(self.data))
        return super().Pack(builder)


class _Writer:
    def __init__(self, graph: Graph) -> None:
        self._subgraph = _new("SubGraph", name=b"main", tensors=[], operators=[])
        self.model = _new(
            "Model",
            version=_SCHEMA_VERSION,
            description=b"tinyml-smolk",
            subgraphs=[self._subgraph],
            operatorCodes=[],
            buffers=[_new("Buffer")],
        )
        self._places: dict[Node, int] = {}
        self._known: dict[tuple[Any, ...], int] = {}
        for node in graph.nodes:
            if node.op != "outputs":
                self._write(node)
        self._subgraph.inputs = [self._places[node] for node in graph.inputs]
        self._subgraph.outputs = [self._places[node] for node in graph.results]

    def _once(self, key: tuple[Any, ...], table: list[Any], entry: Any) -> int:
        if key not in self._known:
            self._known[key] = len(table)
            table.append(entry)
        return self._known[key]

    def _tensor(self, shape: tuple[int, ...], dtype: Any, name: str, scales: Any = (), zero: int = 0) -> Any:
        tensor = _new("Tensor", shape=list(shape), type=TENSOR_TYPES[dtype], name=name.encode())
        if len(scales):
            tensor.quantization = _new("QuantizationParameters", scale=list(scales), zeroPoint=[zero] * len(scales))
        return tensor

    def _activation(self, node: Node) -> int:
        dtype, scales = (np.int8, [node.scale]) if node.quant else (np.int32 if node.integer else np.float32, [])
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
        widened = self._activation(Node("dequantise", (), value.shape))
        self._operator("DEQUANTIZE", 3, [place], widened, None)
        return widened

    def _integers(self, values: Any) -> int:
        return self._constant(np.array(values, np.int32))

    def _operator(self, builtin: str, version: int, inputs: list[int], output: int, options: Any) -> None:
        code = getattr(schema.BuiltinOperator, builtin)
        entry = _new(
            "OperatorCode", builtinCode=code, deprecatedBuiltinCode=min(code, _OLD_CODE_LIMIT), version=version
        )
        opcode = self._once((builtin,), self.model.operatorCodes, entry)
        operator = _new("Operator", opcodeIndex=opcode, inputs=inputs, outputs=[output], builtinOptions=options)
        if options:
            operator.builtinOptionsType = getattr(schema.BuiltinOptions, type(options).__name__.removesuffix("T"))
        self._subgraph.operators.append(operator)

    def _write(self, node: Node) -> None:
        if node.op == "const":
            self._places[node] = self._constant(node.weights, [node.scale] if node.quant else [], node.zero_point)
            return
        self._places[node] = self._activation(node)
        if node.op != "input":
            builtin, constants, options = self._describe(node)
            version = _INT8_VERSIONS.get(builtin, 2) if node.quant else 1
            inputs = [self._places[source] for source in node.inputs] + constants
            self._operator(builtin, version, inputs, self._places[node], options)

    def _describe(self, node: Node) -> tuple[str, list[int], Any]:
        match node.op:
            case "conv":
                return self._conv(node)
            case "reshape":
                return "RESHAPE", [self._integers(node.shape)], None
            case "transpose":
                return "TRANSPOSE", [self._integers(node.perm)], None
            case "pad":
                return "PAD", [self._integers(node.pads)], None
            case "gather":
                return "GATHER", [self._integers(node.index)], _new("GatherOptions", axis=node.axis)
            case "pick":
                return "GATHER", [], _new("GatherOptions", axis=node.axis)
            case "slice":
                bounds = zip(*((span.start, span.stop, span.step) for span in node.slices), strict=True)
                return "STRIDED_SLICE", [self._integers(bound) for bound in bounds], _new("StridedSliceOptions")
        return PLAIN_OPERATORS[node.op], [], _plain_options(node)

    def _conv(self, node: Node) -> tuple[str, list[int], Any]:
        depthwise = node.groups > 1
        weights = node.weights.transpose(3, 1, 2, 0) if depthwise else node.weights
        constants = [
            self._constant(weights, node.weight_scales.tolist(), axis=3 if depthwise else 0),
            self._constant(node.bias, (node.weight_scales * np.float32(node.source.scale)).tolist()),
        ]
        height, time = node.window.dilation
        fields = _sliding(node) | {"dilationHFactor": height, "dilationWFactor": time}
        if not depthwise:
            return "CONV_2D", constants, _new("Conv2DOptions", **fields)
        multiplier = len(node.weights) // node.groups
        return "DEPTHWISE_CONV_2D", constants, _new("DepthwiseConv2DOptions", depthMultiplier=multiplier, **fields)


def _sliding(node: Node) -> dict[str, int]:
    return {
        "padding": schema.Padding.SAME if node.window.padded else schema.Padding.VALID,
        "strideH": node.window.stride[0],
        "strideW": node.window.stride[1],
        "fusedActivationFunction": FUSED_ACTIVATIONS[node.activation],
    }


def _plain_options(node: Node) -> Any:
    match node.op:
        case "add" | "mul":
            return _new(f"{node.op.title()}Options", fusedActivationFunction=FUSED_ACTIVATIONS[node.activation])
        case "max_pool" | "average_pool":
            height, time = node.window.kernel
            return _new("Pool2DOptions", filterHeight=height, filterWidth=time, **_sliding(node))
        case "concat":
            return _new("ConcatenationOptions", axis=node.axis)
        case "softmax":
            return _new("SoftmaxOptions", beta=1.0)
        case "leaky_relu":
            return _new("LeakyReluOptions", alpha=node.alpha)
    return None
