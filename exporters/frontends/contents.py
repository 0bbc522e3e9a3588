"""Lists the inputs, outputs and operators of a model file as it is, before any is cut or rewritten."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import onnx

from exporters.frontends.onnx.editing import all_graphs, open_shape, signal_inputs
from tinyml_smolk.errors import InputError
from tinyml_smolk.models import formats
from tinyml_smolk.models.onnx_model import read_onnx

_NO_OPERATORS = ("Constant", "InputLayer", "Sequential", "Functional", "Model")


class InspectedPort(TypedDict):
    name: str
    shape: list[int | None]  # None where any size will do
    dtype: str
    range: list[float] | None  # the real values that a quantised port holds


class Contents(NamedTuple):
    inputs: list[InspectedPort]
    outputs: list[InspectedPort]
    operators: Counter[str]


def file_contents(path: Path, found: formats.Format, open_length: int) -> Contents | None:
    """Returns None for a format whose translation must be listed. `open_length` stands in for any length."""
    if found is formats.ONNX:
        return onnx_contents(read_onnx(path, checked=False))
    if found in (formats.TFLITE, formats.C_ARRAY):
        return _tflite_contents(path)
    return _keras_contents(path, open_length) if found is formats.KERAS else None


def onnx_contents(model: onnx.ModelProto) -> Contents:
    kinds = (node.op_type for graph in all_graphs(model.graph) for node in graph.node)
    operators = Counter(kind for kind in kinds if kind not in _NO_OPERATORS)
    return Contents(list(map(_onnx_port, signal_inputs(model))), list(map(_onnx_port, model.graph.output)), operators)


def _onnx_port(port: onnx.ValueInfoProto) -> InspectedPort:
    dtype = onnx.TensorProto.DataType.Name(port.type.tensor_type.elem_type).lower()
    dtype = {"float": "float32", "double": "float64"}.get(dtype, dtype)
    return {"name": port.name, "shape": open_shape(port), "dtype": dtype, "range": None}


def _tflite_contents(path: Path) -> Contents:
    from exporters.frontends.tflite.file import Tensor, read_tflite

    def port(name: str, tensor: Tensor) -> InspectedPort:
        held = list(tensor.limits) if tensor.quantised and tensor.scales[0] else None
        return {"name": name, "shape": list(tensor.open_shape), "dtype": tensor.dtype, "range": held}

    file = read_tflite(path)
    return Contents(
        [port(tensor.name, tensor) for tensor in file.inputs],
        [port(name, tensor) for name, tensor in file.outputs.items()],
        Counter(operator.kind for operator in file.operators),
    )


def _keras_contents(path: Path, open_length: int) -> Contents:
    """A Keras file states no output shapes, so the ports are its translation's. The operators are its layers."""
    from exporters.frontends.keras import keras_to_onnx
    from exporters.frontends.keras.file import read_keras

    try:
        layers = Counter(_layer_kinds(read_keras(path).config))
    except Exception:  # zip, HDF5 and JSON each have their own; the translation reports the fault
        layers = Counter()
    try:
        first, second = (onnx_contents(keras_to_onnx(path, length, None)) for length in (open_length, 2 * open_length))
    except InputError:
        return Contents([], [], layers)
    for port, longer in zip([*first.inputs, *first.outputs], [*second.inputs, *second.outputs], strict=True):
        sizes = zip(port["shape"], longer["shape"], strict=True)
        port["shape"] = [size if size == other else None for size, other in sizes]
    return first._replace(operators=layers)


def _layer_kinds(layer: dict[str, Any]) -> Iterator[str]:
    if layer["class_name"] not in _NO_OPERATORS:
        yield layer["class_name"]
    config = layer.get("config") or {}
    for inner in config if isinstance(config, list) else config.get("layers", ()):
        yield from _layer_kinds(inner)
