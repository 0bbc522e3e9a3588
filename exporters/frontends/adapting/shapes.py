"""Infers the shapes that a file leaves open, and brings a fixed batch down to one window."""

import itertools
import math

import numpy as np
import onnx
from onnx import TensorProto, helper

from exporters.frontends.limits import MAX_INPUT_VALUES, MAX_TENSOR_VALUES, require_window, require_within
from exporters.frontends.onnx import editing
from exporters.frontends.onnx.editing import Values, signal_inputs
from exporters.graph import Shape, replaced
from tinyml_smolk.errors import InputError
from tinyml_smolk.models.onnx_model import open_session
from tinyml_smolk.progress import note

Stated = tuple[int | None, ...]  # None where any size will do

_MOST_CHANNELS = 128


def input_shapes(model: onnx.ModelProto, window: int | None, channels: int | None) -> list[Shape]:
    """An open batch is 1, and an open length is `window`. Where more is open, running the model decides."""
    ports = signal_inputs(model)
    if not ports:
        raise InputError("The model's output does not depend on its input.", "Check how it was exported.")
    stated = [_stated(port) for port in ports]
    length = require_window(window) if any(None in shape for shape in stated) else window or 0
    options = [_ways_to_fill(shape, length, channels if len(ports) == 1 else None) for shape in stated]
    for shape in (each[0] for each in options):
        if min(shape, default=0) < 1 or math.prod(shape) > MAX_TENSOR_VALUES or math.prod(shape[1:]) > MAX_INPUT_VALUES:
            raise InputError(f"The input is shaped {shape}.", f"Use a window of 2 to {MAX_INPUT_VALUES:,} values.")
    shapes = _first_that_runs(model, options) if any(len(each) > 1 for each in options) else [x[0] for x in options]
    for port, shape in zip(ports, shapes, strict=True):
        for axis, (size, dim) in enumerate(zip(shape, port.type.tensor_type.shape.dim, strict=True)):
            if axis or size > 1:
                dim.dim_value = size
            elif dim.dim_value < 1 and not dim.dim_param:
                dim.dim_param = "batch"
    return shapes


def _stated(port: onnx.ValueInfoProto) -> Stated:
    tensor = port.type.tensor_type
    if tensor.elem_type != TensorProto.FLOAT:
        kind = TensorProto.DataType.Name(tensor.elem_type).lower()
        raise InputError(f"The input {port.name} holds {kind} values.", "Export the model with a float input.")
    if not len(tensor.shape.dim):
        raise InputError(f"The input {port.name} states no shape.", "Export the model with an example input.")
    named = [axis for axis, dim in enumerate(tensor.shape.dim) if "batch" in dim.dim_param.lower()]
    batch = named[0] if named else 0 if len(tensor.shape.dim) > 1 else None
    return tuple(size or (1 if axis == batch else None) for axis, size in enumerate(editing.open_shape(port)))


def _ways_to_fill(stated: Stated, window: int, channels: int | None) -> list[Shape]:
    """With the window along each open axis in turn, the last first, and the channels along another."""
    unknown = [axis for axis, size in enumerate(stated) if size is None][::-1]
    ones = tuple(size or 1 for size in stated)
    counts = [channels] if channels else range(1, _MOST_CHANNELS + 1)
    if window in stated:
        shapes = [replaced(ones, axis, count) for count in (*counts, 1) for axis in unknown]
    else:
        pairs = list(itertools.permutations(unknown, 2))
        shapes = [replaced(replaced(ones, a, window), b, count) for count in counts for a, b in pairs]
        shapes += [replaced(ones, axis, window) for axis in unknown]
    return list(dict.fromkeys(shapes)) or [ones]


def _first_that_runs(model: onnx.ModelProto, options: list[list[Shape]]) -> list[Shape]:
    session = open_session(model)
    for shapes in itertools.islice(itertools.product(*options), 16 * _MOST_CHANNELS):
        if sum(map(math.prod, shapes)) <= MAX_INPUT_VALUES:
            try:
                session.run(None, editing.noise(model, shapes))
            except Exception:  # ONNX Runtime's errors share no base class
                continue
            return list(shapes)
    return [each[0] for each in options]  # the first real run then says what is wrong


def inline_known_branches(model: onnx.ModelProto, shapes: list[Shape]) -> None:
    """PyTorch writes an If for a squeeze or a test of a shape. Once the shapes are known, so is its branch."""
    while True:
        nodes, signals = list(model.graph.node), editing.varying(model)
        place = next((i for i, node in enumerate(nodes) if node.op_type == "If" and node.input[0] not in signals), None)
        if place is None:
            return
        choice = nodes[place]
        asking = editing.exposing(model, choice.input)
        editing.prune(asking)
        taken = editing.run(asking, editing.noise(model, shapes))[choice.input[0]].item()
        branch = editing.attribute(choice, "then_branch" if taken else "else_branch")
        ends = zip(branch.output, choice.output, strict=True)
        handed = [helper.make_node("Identity", [port.name], [name]) for port, name in ends]
        model.graph.initializer.extend(branch.initializer)
        editing.refill(model.graph.node, [*nodes[:place], *branch.node, *handed, *nodes[place + 1 :]])


def to_one_window(model: onnx.ModelProto, shapes: list[Shape]) -> list[Shape]:
    """If the first axis holds windows that the model treats apart, make it 1, here and in every constant."""
    batch = shapes[0][0]
    if batch == 1 or any(len(shape) < 2 or shape[0] != batch for shape in shapes):
        return shapes
    feed, output = editing.noise(model, shapes), model.graph.output[0].name
    before = editing.trace(model, feed)
    require_within(max(value.size for value in before.values()) // batch, MAX_TENSOR_VALUES, "values in one tensor")
    after = editing.trace(model, {name: np.concatenate([1 - 3 * x[:1], x[1:]]) for name, x in feed.items()})
    if _batch_axis(before[output], after[output], batch) != 0:
        return shapes
    single, signals = editing.copied(model), editing.varying(model)
    for node in single.graph.node:
        if node.output[0] in signals and node.output[0] in before:
            _shrink_constants(single, node, before, after, batch, signals)
    for port in single.graph.input:
        port.type.tensor_type.shape.dim[0].dim_value = 1
    editing.prune(single)
    try:
        found = editing.run(single, {name: x[:1] for name, x in feed.items()})[output].ravel()
    except InputError:
        found = np.zeros(0)
    expected = before[output].reshape(batch, -1)[0]
    if found.shape != expected.shape or not np.allclose(found, expected, rtol=1e-3, atol=1e-4, equal_nan=True):
        if before[output].shape[0] > batch or len(shapes[0]) == 2:
            return shapes  # perhaps no batch at all, but time
        raise InputError(
            f"The model is fixed to a batch of {batch}, in a way that cannot be undone.",
            "Export it with a batch of 1, or a dynamic one.",
        )
    note(f"The file is fixed to a batch of {batch}; the bundle takes one window at a time.")
    model.CopyFrom(single)
    return [(1, *shape[1:]) for shape in shapes]


def _batch_axis(before: np.ndarray, after: np.ndarray, batch: int) -> int | None:
    """The axis along which only the first window's share changed, when only that window did."""
    changed = np.nonzero(np.atleast_1d(before != after) & np.isfinite(before))
    for axis, size in enumerate(before.shape):
        places = changed[axis]
        if size % batch == 0 and len(places) and (places.max() < size // batch or not (places % batch).any()):
            return axis
    return None


def _shrink_constants(
    model: onnx.ModelProto, node: onnx.NodeProto, before: Values, after: Values, batch: int, signals: set[str]
) -> None:
    made = before[node.output[0]]
    axis = _batch_axis(made, after[node.output[0]], batch) or 0
    shape_place = {"Reshape": 1, "Expand": 1, "Resize": 3}.get(node.op_type)
    if shape_place is not None:
        if len(node.input) > shape_place and node.input[shape_place] and made.ndim:
            shape = replaced(made.shape, axis, max(1, made.shape[axis] // batch))
            node.input[shape_place] = editing.add_constant(model, np.array(shape, np.int64))
        return
    for place, name in enumerate(node.input):
        if not name or name in signals:
            continue
        value = before[name]
        if node.op_type in ("LSTM", "GRU", "RNN"):
            along = {4: 0, 5: 1, 6: 1}.get(place, -1)
        else:
            broadcasts = node.op_type in ("Add", "Sub", "Mul", "Div", "Concat", "Where", "Max", "Min")
            along = axis - made.ndim + value.ndim if broadcasts else -1
        if along >= 0 and value.shape[along] % batch == 0:
            node.input[place] = editing.add_constant(model, np.split(value, batch, along)[0])
