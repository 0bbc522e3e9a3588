"""Small operations on an ONNX model, which adapting, importing and checking it share."""

import graphlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from exporters.graph import Shape
from tinyml_smolk.errors import InputError, first_line
from tinyml_smolk.models.onnx_model import open_session

Values = dict[str, np.ndarray]


def signal_inputs(model: onnx.ModelProto) -> list[onnx.ValueInfoProto]:
    weights = {tensor.name for tensor in model.graph.initializer}
    return [port for port in model.graph.input if port.name not in weights]


def open_shape(port: onnx.ValueInfoProto) -> list[int | None]:
    """Gives the shape that a port states, with None where any size will do."""
    return [dim.dim_value if dim.dim_value > 0 else None for dim in port.type.tensor_type.shape.dim]


def copied(model: onnx.ModelProto) -> onnx.ModelProto:
    copy = onnx.ModelProto()
    copy.CopyFrom(model)
    return copy


def refill(field: Any, items: Iterable[Any]) -> None:
    kept = list(items)
    del field[:]
    field.extend(kept)


def attribute(node: onnx.NodeProto, name: str, default: Any = None) -> Any:
    return next((helper.get_attribute_value(entry) for entry in node.attribute if entry.name == name), default)


def set_attributes(node: onnx.NodeProto, **values: Any) -> None:
    kept = [entry for entry in node.attribute if entry.name not in values]
    refill(node.attribute, [*kept, *(helper.make_attribute(name, value) for name, value in values.items())])


def add_constant(model: onnx.ModelProto, value: np.ndarray) -> str:
    taken = {tensor.name for tensor in model.graph.initializer}
    name = next(name for number in range(len(taken) + 1) if (name := f"smolk constant {number}") not in taken)
    model.graph.initializer.append(numpy_helper.from_array(value, name))
    return name


def all_graphs(graph: onnx.GraphProto) -> Iterator[onnx.GraphProto]:
    yield graph
    for node in graph.node:
        for entry in node.attribute:
            if entry.HasField("g"):
                yield from all_graphs(entry.g)


def reads(node: onnx.NodeProto) -> set[str]:
    """Its inputs, and whatever its branches or its body take from around them."""
    inner = (graph for entry in node.attribute if entry.HasField("g") for graph in all_graphs(entry.g))
    return {*node.input, *(name for graph in inner for step in graph.node for name in step.input)} - {""}


def makers(model: onnx.ModelProto) -> dict[str, onnx.NodeProto]:
    return {name: node for node in model.graph.node for name in node.output if name}


def sort_nodes(model: onnx.ModelProto) -> None:
    """Some converters write nodes before those that they read."""
    nodes = list(model.graph.node)
    places = {name: place for place, node in enumerate(nodes) for name in node.output}
    needs = {place: {places[name] for name in reads(node) if name in places} for place, node in enumerate(nodes)}
    if any(max(earlier, default=-1) >= place for place, earlier in needs.items()):
        try:
            refill(model.graph.node, [nodes[place] for place in graphlib.TopologicalSorter(needs).static_order()])
        except graphlib.CycleError as error:
            raise InputError("The model's nodes read each other in a circle.", "Export it again.") from error


def prune(model: onnx.ModelProto) -> None:
    """Drop the nodes, weights and inputs that no output needs."""
    graph = model.graph
    wanted, kept = {port.name for port in graph.output}, []
    for node in reversed(graph.node):
        if wanted & set(node.output):
            wanted |= reads(node)
            kept.append(node)
    refill(graph.node, kept[::-1])
    refill(graph.input, (port for port in signal_inputs(model) if port.name in wanted))
    refill(graph.initializer, (tensor for tensor in graph.initializer if tensor.name in wanted))


def varying(model: onnx.ModelProto) -> set[str]:
    """The tensors that depend on the signal's values, and not only on its shape."""
    names = {port.name for port in signal_inputs(model)}
    for node in model.graph.node:
        if node.op_type not in ("Shape", "Size") and names & reads(node):
            names.update(filter(None, node.output))
    return names


def exposing(model: onnx.ModelProto, names: Iterable[str]) -> onnx.ModelProto:
    exposed = copied(model)
    refill(exposed.graph.output, map(helper.make_empty_tensor_value_info, names))
    return exposed


def noise(model: onnx.ModelProto, shapes: Iterable[Shape]) -> Values:
    random, ports = np.random.default_rng(0), signal_inputs(model)
    return {port.name: random.normal(size=shape).astype(np.float32) for port, shape in zip(ports, shapes, strict=True)}


def run(model: onnx.ModelProto, feed: Values) -> Values:
    session, names = open_session(model), [port.name for port in model.graph.output]
    try:
        results = session.run(names, {port.name: feed[port.name] for port in session.get_inputs()})
    except Exception as error:  # ONNX Runtime's errors share no base class
        shapes = " and ".join(str(value.shape) for value in feed.values())
        raise InputError(
            f"The model does not run on an input of {shapes} ({first_line(error)}).",
            "If it takes any length, give the --window that it was trained with. If not, export it again.",
        ) from error
    return {name: value for name, value in zip(names, results, strict=True) if isinstance(value, np.ndarray)}


def trace(model: onnx.ModelProto, feed: Values) -> Values:
    """Every tensor's value."""
    weights = {tensor.name: numpy_helper.to_array(tensor) for tensor in model.graph.initializer}
    return weights | feed | run(exposing(model, makers(model)), feed)
