"""A recurrent layer as one custom operator, which is how rewritten.tflite stores it for `parity` to read back."""

import dataclasses
import json

import numpy as np

from exporters.graph import Node, ops

CUSTOM_CODE = "SMOLK_RECURRENT"


def record_of(layer: ops.Recurrent) -> tuple[bytes, list[np.ndarray]]:
    """The operator's options, and the constants that follow its computed inputs."""
    options = {
        "type": layer.onnx_type,
        "projections": list(layer.projections),
        "functions": [dataclasses.astuple(function) for function in layer.functions],
        "fields": {name: getattr(layer, name) for name in ("backward", "returns", "linear_before_reset")},
    }
    arrays = [array for part in layer.projections.values() for array in (part.weights, part.bias)]
    return json.dumps(options).encode(), [array.astype(np.float32) for array in (layer.start, *arrays)]


def from_record(options: bytes, operands: list[Node], output: Node) -> Node:
    stated = json.loads(options)
    computed = len(operands) - 1 - 2 * len(stated["projections"])
    start, *arrays = (operand.compute() for operand in operands[computed:])
    return output.recast(
        next(operator for operator in ops.RECURRENT if operator.onnx_type == stated["type"]),
        inputs=tuple(operands[:computed]),
        projections=dict(zip(stated["projections"], map(ops.Projection, arrays[::2], arrays[1::2]), strict=True)),
        functions=tuple(ops.GateFunction(*function) for function in stated["functions"]),
        start=start,
        **stated["fields"],
    )
