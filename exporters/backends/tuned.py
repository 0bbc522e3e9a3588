"""Writes tuned.tflite, in which each layer of the native backend is one custom operator.

The file gives the interpreter the tensors and the order, from which it plans the arena. An operator's kernel calls and
constants are C, which firmware/tflm_sources.py writes. Its operands are the layer's computed inputs, its output, and
its scratch as a second output.
"""

import struct
from typing import Any

import numpy as np

from exporters.backends.native.layer import Layer
from exporters.backends.native.program import Program
from exporters.frontends.tflite.schema import TENSOR_TYPES, new_table, pack, schema
from exporters.graph import Node, ops

CUSTOM_CODE = "SMOLK_LAYER"  # as in layer_operator.h
_SCHEMA_VERSION = 3


def stored(node: Node) -> Node:
    """The node whose tensor holds this one's values; a reshape moves nothing."""
    while isinstance(node, ops.Reshape):
        node = node.source
    return node


def computed_inputs(layer: Layer) -> list[Node]:
    """The inputs that are in the arena, each once."""
    return [node for node in dict.fromkeys(map(stored, layer.inputs)) if not isinstance(node, ops.Const)]


def write_tuned(program: Program) -> bytes:
    graph = program.graph
    results = [stored(node) for node in graph.results]
    last_use = {node: step for step, layer in enumerate(program.layers) for node in computed_inputs(layer)}
    tensors = [_tensor(node, program.half_input and node is graph.inputs[0]) for node in graph.inputs]
    places = {node: place for place, node in enumerate(graph.inputs)}
    operators = []
    for step, layer in enumerate(program.layers):
        first = stored(layer.inputs[0])
        # A port keeps its tensor to itself, since the firmware reads its scale there.
        if layer.in_place and last_use.get(first) == step and first not in (*graph.inputs, *results):
            places[layer.output] = places[first]
            tensors[places[first]] = _tensor(layer.output)
        else:
            places[layer.output] = len(tensors)
            tensors.append(_tensor(layer.output))
        outputs = [places[layer.output]]
        if layer.scratch_bytes:
            outputs.append(len(tensors))
            tensors.append(
                new_table("Tensor", shape=[layer.scratch_bytes], type=TENSOR_TYPES[np.int8], name=b"scratch")
            )
        inputs = [places[node] for node in computed_inputs(layer)]
        operators.append(
            new_table("Operator", inputs=inputs, outputs=outputs, customOptions=list(struct.pack("<H", step)))
        )
    subgraph = new_table(
        "SubGraph",
        name=b"main",
        tensors=tensors,
        operators=operators,
        inputs=[places[node] for node in graph.inputs],
        outputs=[places[node] for node in results],
    )
    custom = schema.BuiltinOperator.CUSTOM
    code = new_table("OperatorCode", builtinCode=custom, deprecatedBuiltinCode=custom, customCode=CUSTOM_CODE.encode())
    model = new_table(
        "Model",
        version=_SCHEMA_VERSION,
        description=b"tinyml-smolk, for its own sketch only",
        subgraphs=[subgraph],
        operatorCodes=[code],
        buffers=[new_table("Buffer")],
    )
    return pack(model)


def _tensor(node: Node, half: bool = False) -> Any:
    floating = np.float16 if half or node.half else np.float32
    dtype = np.int8 if node.quant else np.int32 if getattr(node, "integer", False) else floating
    tensor = new_table("Tensor", shape=list(node.shape), type=TENSOR_TYPES[dtype], name=node.name.encode())
    if node.quant:
        tensor.quantization = new_table("QuantizationParameters", scale=[node.scale], zeroPoint=[node.zero_point])
    return tensor
