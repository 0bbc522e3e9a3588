"""TFLite Micro's arithmetic in NumPy, for computers on which TFLite Micro has no wheel.

A kernel takes an operator of the file and gives the function that computes it. Integer results equal TFLite Micro's
byte for byte, and so do float ones, but for the last bits of what its maths library computes.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from exporters.backends.tflite.reference import arithmetic, functions, movement, sliding
from exporters.backends.tflite.reference.rounding import Function
from exporters.frontends.onnx.call import UnsupportedError
from exporters.frontends.tflite.file import Operator, TfliteFile
from tinyml_smolk.errors import CheckError

KERNELS: dict[str, Callable[[Operator], Function]] = {
    **arithmetic.KERNELS,
    **functions.KERNELS,
    **movement.KERNELS,
    **sliding.KERNELS,
}


class ReferenceInterpreter:
    """Runs one subgraph."""

    def __init__(self, graph: TfliteFile) -> None:
        self._inputs, self._outputs = graph.inputs, list(graph.outputs.values())
        self._constants: list[Any] = [tensor.value for tensor in graph.tensors]
        with np.errstate(all="ignore"):
            self._steps = [(operator, _prepared(operator)) for operator in graph.needed_for(self._outputs)]

    def __call__(self, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        values = self._constants.copy()
        for tensor, value in zip(self._inputs, inputs, strict=True):
            if value.dtype != tensor.dtype:
                raise ValueError(f"The input {tensor.name} takes {tensor.dtype}, not {value.dtype}.")
            values[tensor.index] = value.reshape(tensor.shape)
        with np.errstate(all="ignore"):
            for operator, function in self._steps:
                made = function(*[tensor and values[tensor.index] for tensor in operator.inputs])
                for tensor, value in zip(operator.outputs, made if isinstance(made, list) else [made], strict=True):
                    values[tensor.index] = value.reshape(tensor.shape)
        return [values[tensor.index].copy() for tensor in self._outputs]


def _prepared(operator: Operator) -> Function:
    if operator.kind == "WHILE":
        return _loop(*map(ReferenceInterpreter, operator.graphs))
    try:
        if operator.kind not in KERNELS:
            raise UnsupportedError("it has no such kernel")
        return KERNELS[operator.kind](operator)
    except UnsupportedError as reason:
        raise CheckError(
            f"The NumPy reference cannot run {operator.kind} at {operator.name}: {reason}.", "Try another precision."
        ) from reason


def _loop(test: ReferenceInterpreter, body: ReferenceInterpreter) -> Function:
    def run(*first: np.ndarray) -> list[np.ndarray]:
        carried = list(first)
        while test(carried)[0].all():
            carried = body(carried)
        return carried

    return run
