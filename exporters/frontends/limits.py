"""Sizes past which an export is refused at once. All are far above what the board can hold."""

import math
from collections.abc import Sequence
from pathlib import Path

import onnx

from exporters.graph import Graph, Shape, ops
from tinyml_smolk.errors import InputError, MissingFlagError
from tinyml_smolk.models.c_arrays import only_tflite_array
from tinyml_smolk.models.formats import C_ARRAY, model_format
from tinyml_smolk.models.onnx_model import require_model_file

MAX_NODES = 10_000
MAX_WEIGHTS = 8_000_000
MAX_MACS = 4_000_000_000
MAX_INPUT_VALUES = 2**20
MAX_TENSOR_VALUES = 2**24  # the importer follows positions through float32
MAX_AXIS = 65_535  # TFLite Micro's kernels count in 16 bits

_CURE = "Use a smaller model or a shorter window."


def require_small_input(shape: Shape) -> None:
    if not 2 <= shape[-1] <= MAX_AXIS or math.prod(shape) > MAX_INPUT_VALUES:
        raise InputError(
            f"The input is shaped {shape}.",
            f"Use a window of 2 to {MAX_AXIS} samples, and at most {MAX_INPUT_VALUES} values in all.",
        )


def require_window(window: int | None) -> int:
    """Gives the length for a model that takes any."""
    if window is None:
        raise MissingFlagError("The model takes any length.", "Give --window, in samples.", "--window")
    return window


def one_window(stated: Sequence[int | None], window: int | None) -> Shape:
    """Fills in a shape's open sizes: 1 for the batch, and `window` for any other."""
    batch = [size or 1 for size in stated[:1]]
    return *batch, *(require_window(window) if size is None else int(size) for size in stated[1:])


def require_within(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"The model has {count:,} {what}, over the limit of {limit:,}.", _CURE)


def require_small_onnx(model: onnx.ModelProto) -> None:
    require_within(len(model.graph.node), MAX_NODES, "nodes")
    require_within(sum(math.prod(tensor.dims) for tensor in model.graph.initializer), MAX_WEIGHTS, "weights")


def read_model_file(path: Path) -> bytes:
    """Returns the model's bytes, which for a C array are those that it spells out."""
    require_model_file(path)
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}).", "Check its permissions.") from error
    return only_tflite_array(content, path) if model_format(path) is C_ARRAY else content


def require_small_graph(graph: Graph) -> None:
    require_within(graph.macs, MAX_MACS, "multiply-adds a window")
    for node in graph.nodes:
        if isinstance(node, ops.Sliding | ops.Gather):
            longest = max(*node.shape, *node.source.shape, node.macs // node.size)
            require_within(longest, MAX_AXIS, f"values along one axis or in one kernel at {node.name or node.kind}")
