"""Writes tuned.tflite, in which each layer of the native backend is one custom operator.

The file gives the interpreter the tensors and the order, from which it plans the arena. An operator's kernel calls and
constants are C, which firmware/tflm_sources.py writes. Its operands are the layer's computed inputs, its output, and
its scratch as a second output.
"""

import struct

import numpy as np

from exporters.backends.native.layer import Layer
from exporters.backends.native.program import Program
from exporters.backends.tflite.subgraph import Subgraph
from exporters.frontends.tflite.schema import pack
from exporters.graph import Node, ops

CUSTOM_CODE = "SMOLK_LAYER"  # as in layer_operator.h


def computed_inputs(layer: Layer) -> list[Node]:
    """The inputs that are in the arena, each once."""
    return list(dict.fromkeys(node.stored for node in layer.inputs if not isinstance(node.stored, ops.Const)))


def write_tuned(program: Program) -> bytes:
    graph, main = program.graph, Subgraph()
    main.model.description = b"tinyml-smolk, for its own sketch only"
    results = [node.stored for node in graph.results]
    last_use = {node: step for step, layer in enumerate(program.layers) for node in computed_inputs(layer)}
    half_input = graph.inputs[0] if program.half_input else None
    places = {node: main.output_of(node.but(half=True) if node is half_input else node) for node in graph.inputs}
    for step, layer in enumerate(program.layers):
        first = layer.inputs[0].stored
        places[layer.output] = main.output_of(layer.output)
        # A port keeps its tensor to itself, since the firmware reads its scale there.
        if layer.in_place and last_use.get(first) == step and first not in (*graph.inputs, *results):
            places[layer.output] = places[first]
            main.table.tensors[places[first]] = main.table.tensors.pop()
        outputs = [places[layer.output]]
        if layer.scratch_bytes:
            outputs.append(main.tensor((layer.scratch_bytes,), np.int8, "scratch"))
        inputs = [places[node] for node in computed_inputs(layer)]
        main.custom_operator(CUSTOM_CODE, inputs, outputs, struct.pack("<H", step))
    main.table.inputs = [places[node] for node in graph.inputs]
    main.table.outputs = [places[node] for node in results]
    return pack(main.model)
