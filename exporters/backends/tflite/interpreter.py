"""Runs a .tflite on this computer: in TFLite Micro itself, or where that has no wheel, in the NumPy reference."""

import importlib.util
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from exporters.backends.tflite.reference import ReferenceInterpreter
from exporters.frontends.tflite.file import decode
from exporters.frontends.tflite.schema import new_table, operator_names, pack, schema, shape_of, unpack
from exporters.quiet import captured_output
from tinyml_smolk.errors import CheckError, first_line

HAS_MICRO = importlib.util.find_spec("tflite_micro") is not None
INTERPRETER = "TFLite Micro" if HAS_MICRO else "the NumPy reference"


class MicroRunner:
    """float16 weights are widened first, as our DEQUANTIZE does on the board; no stock TFLite Micro takes them."""

    def __init__(self, content: bytes, keep_layers: bool = False, nudge: float = 0.0) -> None:
        """`nudge` enlarges every value that leaves a float island by that share."""
        model = _nudged(_widened(unpack(content)), nudge)
        subgraph = model.subgraphs[0]
        if keep_layers:
            subgraph.outputs = [int(operator.outputs[0]) for operator in subgraph.operators]  # its own is the last
        self._outputs = [subgraph.tensors[index] for index in subgraph.outputs]
        self._invoke = _open_micro(model) if HAS_MICRO else ReferenceInterpreter(decode(model)[0])
        self._results: list[np.ndarray] = []

    def run(self, inputs: Sequence[np.ndarray]) -> np.ndarray:
        """The output for one window's encoded inputs."""
        return self.run_all(inputs)[-1]

    def run_all(self, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        self._results = self._invoke(inputs)
        return self._results

    def layers(self) -> Iterator[tuple[str, np.ndarray]]:
        """After a run with `keep_layers`: each operator's name and output in real units, in running order."""
        for tensor, result in zip(self._outputs, self._results, strict=True):
            values, quantisation = result.astype(np.float32), tensor.quantization
            if quantisation is not None:
                values = (values - quantisation.zeroPoint[0]) * quantisation.scale[0]
            yield tensor.name.decode(), values


def _widened(model: Any) -> Any:
    for subgraph, decoded in zip(model.subgraphs, decode(model), strict=True):
        kept = []
        for stored, operator in zip(subgraph.operators, decoded.operators, strict=True):
            if operator.kind != "DEQUANTIZE" or (half := operator.operand().value) is None:
                kept.append(stored)
                continue
            subgraph.tensors[operator.output.index].buffer = len(model.buffers)
            model.buffers.append(new_table("Buffer", data=half.astype(np.float32).ravel().view(np.uint8)))
        subgraph.operators = kept
    return model


def _nudged(model: Any, share: float) -> Any:
    if not share:
        return model
    subgraph, operators, code = model.subgraphs[0], [], schema.BuiltinOperator.MUL
    tensors, gain = subgraph.tensors, len(subgraph.tensors)
    tensors.append(new_table("Tensor", shape=[1], buffer=len(model.buffers)))
    model.buffers.append(new_table("Buffer", data=np.array([1 + share], np.float32).view(np.uint8)))
    for builtin, operator in zip(operator_names(model), subgraph.operators, strict=True):
        real = tensors[operator.inputs[0]]
        if builtin == "QUANTIZE" and real.type == schema.TensorType.FLOAT32:
            options = {
                "builtinOptionsType": schema.BuiltinOptions.MulOptions,
                "builtinOptions": new_table("MulOptions"),
            }
            ends = {"inputs": [operator.inputs[0], gain], "outputs": [len(tensors)]}
            operators.append(new_table("Operator", opcodeIndex=len(model.operatorCodes), **ends, **options))
            operator.inputs = ends["outputs"]
            tensors.append(new_table("Tensor", shape=real.shape))
        operators.append(operator)
    model.operatorCodes.append(new_table("OperatorCode", builtinCode=code, deprecatedBuiltinCode=code, version=1))
    subgraph.operators = operators
    return model


def _open_micro(model: Any) -> Callable[[Sequence[np.ndarray]], list[np.ndarray]]:
    from tflite_micro.python.tflite_micro import runtime

    tensors = [tensor for subgraph in model.subgraphs for tensor in subgraph.tensors]
    ample = 2**20 + sum(4 * int(np.prod(shape_of(tensor))) + 1024 for tensor in tensors)
    outputs = len(model.subgraphs[0].outputs)
    try:
        with captured_output() as printed:
            interpreter = runtime.Interpreter.from_bytes(pack(model), arena_size=ample)
    except RuntimeError as error:
        said = " ".join(printed.getvalue().split()) or first_line(error)
        raise CheckError(f"TFLite Micro cannot load the model: {said}.", "Try another precision.") from error

    def invoke(inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        for index, value in enumerate(inputs):
            shape = interpreter.get_input_details(index)["shape"]
            interpreter.set_input(np.ascontiguousarray(value).reshape(shape), index)
        interpreter.invoke()
        return [interpreter.get_output(index).copy() for index in range(outputs)]

    return invoke
