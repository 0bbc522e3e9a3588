"""Finds the shapes and constants that a .tflite leaves to be worked out as it runs."""

import dataclasses
import math
import warnings
from pathlib import Path

import numpy as np

from exporters.frontends.limits import MAX_INPUT_VALUES, one_window, require_within
from exporters.frontends.onnx.call import UnsupportedError
from exporters.frontends.refusal import wanted_outputs
from exporters.frontends.tflite.dilations import with_dilations
from exporters.frontends.tflite.file import Tensor, TfliteFile, read_tflite
from exporters.frontends.tflite.schema import new_table, pack, unpack
from exporters.graph import Shape
from exporters.quiet import captured_output
from tinyml_smolk.errors import InputError, first_line
from tinyml_smolk.progress import note


def open_tflite(path: Path, window: int | None = None, output: str | None = None) -> TfliteFile:
    """`window` is the length of an input that takes any, and `output` names those to keep."""
    file = read_tflite(path)
    file = dataclasses.replace(file, outputs=wanted_outputs(file.outputs, output))
    if any(step.kind == "UNIDIRECTIONAL_SEQUENCE_LSTM" for step in file.operators):
        note("Its LSTM starts each window from zero, as after reset_all_variables(); stateful use is not carried over.")
    try:
        return with_dilations(_with_shapes(file, window))
    except (UnsupportedError, ValueError, IndexError, AttributeError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({first_line(error)}).", "Convert or copy it again.") from error


def _with_shapes(file: TfliteFile, window: int | None) -> TfliteFile:
    """A file converted for any batch or length states 1 for every size that depends on it. One run shows the truth."""
    shapes = [one_window(tensor.open_shape, window) for tensor in file.inputs]
    varying = _varying(file)
    needed = file.needed_for(list(file.outputs.values()))
    # A custom operator may do anything, and a branch may hold an endless loop. Both are refused by name later.
    if any(not step.builtin or step.kind == "IF" for step in file.operators) or not any(
        None in step.output.open_shape[1:]
        or (step.kind == "RESHAPE" and math.prod(step.operand().shape) != math.prod(step.output.shape))
        or (step.output not in varying and step.kind != "DEQUANTIZE")
        for step in needed
    ):
        return file
    used = {*file.outputs.values(), *(tensor for step in needed for tensor in step.inputs)}
    # The interpreter gives no room to a loop's variable that nothing reads.
    made = [*file.inputs, *(x for step in needed for x in step.outputs if x in used or step.kind != "WHILE")]
    found = {
        tensor: dataclasses.replace(tensor, shape=value.shape, value=None if tensor in varying else value)
        for tensor, value in zip(made, _one_run(file, made, shapes), strict=True)
    }
    operators = [
        dataclasses.replace(
            step,
            inputs=[tensor and found.get(tensor, tensor) for tensor in step.inputs],
            outputs=[found.get(tensor, tensor) for tensor in step.outputs],
        )
        for step in needed
        if step.output in varying
    ]
    outputs = {name: found.get(tensor, tensor) for name, tensor in file.outputs.items()}
    return TfliteFile(None, [found[tensor] for tensor in file.inputs], outputs, operators)


def _varying(file: TfliteFile) -> set[Tensor]:
    varying = set(file.inputs)
    for step in file.operators:
        if step.kind != "SHAPE" and varying & set(step.inputs):
            varying.update(step.outputs)
    return varying


def _without_turns(file: TfliteFile) -> bytes | None:
    """The file with loops that end at once, since one might never end. A recurrent layer's keeps its shapes anyway."""
    if file.content is None or not any(step.kind == "WHILE" for step in file.operators):
        return file.content
    model = unpack(file.content)
    model.buffers.append(new_table("Buffer", data=np.zeros(1, np.uint8)))
    for step in file.operators:
        if step.kind == "WHILE":
            condition = model.subgraphs[step.options.condSubgraphIndex]
            condition.operators = []
            condition.tensors[condition.outputs[0]].buffer = len(model.buffers) - 1
    return pack(model)


def _one_run(file: TfliteFile, tensors: list[Tensor], shapes: list[Shape]) -> list[np.ndarray]:
    require_within(sum(map(math.prod, shapes)), MAX_INPUT_VALUES, "input values")
    with captured_output(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import tensorflow as tf

        try:
            interpreter = tf.lite.Interpreter(
                model_content=_without_turns(file), experimental_preserve_all_tensors=True
            )
            for tensor, shape in zip(file.inputs, shapes, strict=True):
                interpreter.resize_tensor_input(tensor.index, shape)
            interpreter.allocate_tensors()
            for tensor, shape in zip(file.inputs, shapes, strict=True):
                interpreter.set_tensor(tensor.index, np.zeros(shape, tensor.dtype))
            interpreter.invoke()
            return [np.asarray(interpreter.get_tensor(tensor.index)) for tensor in tensors]
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"The model does not run on an input of {shapes[0]} ({first_line(error)}).",
                "Give the --window that it was trained with, or convert it again.",
            ) from error
