"""What a model's first layers expect of their input, as a measure of how far some windows are from that."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import onnx

from exporters.frontends.onnx import editing
from exporters.graph import Graph, Node, Shape, ops
from tinyml_smolk.models.onnx_model import open_session, run_session
from tinyml_smolk.signal.input_layout import in_model_order
from tinyml_smolk.signal.preparation import model_inputs
from tinyml_smolk.spec import SignalSpec

# Takes scaled windows `(count, channels, window)`. It is 0 if each channel of a normalising layer's result then has
# mean 0 and deviation 1, and grows with the mean and with the logarithm of the deviation.
Misfit = Callable[[np.ndarray], float]

_TINY = 1e-12
_UNTRAINED_TOLERANCE = 1e-3  # Keras's epsilon is part of its deviation


def first_batch_norm(model: onnx.ModelProto, spec: SignalSpec, module: Any = None) -> Misfit | None:
    """Measures windows against the statistics that the first batch norm stored, if it has been trained."""
    found = _in_module(module, _input_shapes(model)) if module is not None else None
    found = found or _in_onnx(model)
    if found is None:
        return None
    run, mean, deviation = found
    if not mean.any() and np.allclose(deviation, 1, atol=_UNTRAINED_TOLERANCE):
        return None

    def misfit(windows: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            standard = (np.stack([run(window) for window in each_input(windows, spec)]) - mean) / deviation
            shape = np.broadcast_shapes(mean.shape, deviation.shape, (1,) * standard.ndim)
            pooled = tuple(axis for axis, size in enumerate(shape) if size == 1)
            return _misfit(standard.mean(pooled), standard.std(pooled))

    return misfit


def leading_scaling(graph: Graph, spec: SignalSpec) -> Misfit | None:
    """Measures windows against the constant gains and offsets that come before anything else, if there are any."""
    signal = graph.inputs[0]
    layers = list(_leading_layers(graph, signal))
    if not any(isinstance(layer, ops.Affine) for layer in layers):
        return None
    numbers = np.arange(len(spec.channels)).repeat(spec.window).reshape(-1, spec.window)
    channel_of = in_model_order(numbers, spec.interleave).reshape(signal.shape)
    for layer in layers:
        channel_of = channel_of if isinstance(layer, ops.Affine) else layer.compute(channel_of)

    def run(inputs: list[np.ndarray]) -> np.ndarray:
        values = inputs[0].reshape(signal.shape).astype(np.float64)
        for layer in layers:
            values = layer.compute(values)
        return values

    def misfit(windows: np.ndarray) -> float:
        scaled = np.stack([run(window) for window in each_input(windows, spec)])
        channels = [scaled[:, channel_of == number] for number in np.unique(channel_of)]
        return _misfit(np.array([each.mean() for each in channels]), np.array([each.std() for each in channels]))

    return misfit


def _misfit(means: np.ndarray, deviations: np.ndarray) -> float:
    alive = deviations > _TINY  # a dead filter or a flat channel says nothing
    distances = np.hypot(means[alive], np.log(deviations[alive]))
    return float(distances.mean()) if alive.any() and np.isfinite(distances).all() else np.inf


def each_input(windows: np.ndarray, spec: SignalSpec) -> Iterator[list[np.ndarray]]:
    """Yields the model's inputs for each window, with no further scaling."""
    inputs = model_inputs(windows, dataclasses.replace(spec, normalisation="none"))
    return (list(window) for window in zip(*inputs, strict=True))


def _leading_layers(graph: Graph, node: Node) -> Iterator[Node]:
    while True:
        readers = [other for other in graph.nodes if node in other.inputs]
        if len(readers) != 1 or not isinstance(readers[0], ops.Affine | ops.Layout | ops.Reshape | ops.Transpose):
            return
        node = readers[0]
        yield node


# What gives a norm's input for one window's inputs, and the mean and the deviation that the norm then removes.
_Norm = tuple[Callable[[list[np.ndarray]], np.ndarray], np.ndarray, np.ndarray]


def _in_onnx(model: onnx.ModelProto) -> _Norm | None:
    """A batch norm is one node, or spelt out as a constant's subtraction and a division by another."""
    signals, made = editing.varying(model), editing.makers(model)
    for node in model.graph.node:
        if node.op_type == "BatchNormalization":
            names = [node.input[0], *node.input[3:5]]
        elif node.op_type == "Div" and getattr(made.get(node.input[0]), "op_type", "") == "Sub":
            names = [*made[node.input[0]].input, node.input[1]]
        else:
            continue
        if [name in signals for name in names] == [True, False, False]:
            break
    else:
        return None
    values = editing.trace(model, editing.noise(model, _input_shapes(model)))
    taken, mean, deviation = (values[name] for name in names)
    if node.op_type == "BatchNormalization":
        deviation = np.sqrt(deviation + editing.attribute(node, "epsilon", 1e-5))
        mean, deviation = (_along_channels(each, taken.ndim) for each in (mean, deviation))
    if names[0] == model.graph.input[0].name:
        return lambda inputs: inputs[0].reshape(taken.shape), mean, deviation
    session = open_session(editing.exposing(model, names[:1]))
    return lambda inputs: run_session(session, inputs), mean, deviation


def _in_module(module: Any, shapes: list[Shape]) -> _Norm | None:
    import torch

    kinds = (torch.nn.BatchNorm1d, torch.nn.BatchNorm2d)
    norm = next((layer for layer in module.modules() if isinstance(layer, kinds)), None)
    if norm is None or norm.running_mean is None or norm.running_var is None:
        return None

    def run(inputs: list[np.ndarray]) -> np.ndarray:
        """Channels come last, since the input's rank is not known beforehand. NaN if the layer is never called."""
        taken = [np.full(norm.num_features, np.nan)]
        hook = norm.register_forward_pre_hook(lambda _, given: taken.append(given[0].movedim(1, -1).numpy().copy()))
        # A module whose several inputs were joined into one cannot be called with that, and so gives no evidence.
        with hook, torch.no_grad(), contextlib.suppress(Exception):
            module(*(torch.tensor(values).reshape(shape) for values, shape in zip(inputs, shapes, strict=True)))
        return taken[:2][-1]

    return run, norm.running_mean.numpy(), np.sqrt(norm.running_var.numpy() + norm.eps)


def _input_shapes(model: onnx.ModelProto) -> list[Shape]:
    return [tuple(size or 1 for size in editing.open_shape(port)) for port in editing.signal_inputs(model)]


def _along_channels(values: np.ndarray, rank: int) -> np.ndarray:
    return values.reshape(-1, *[1] * (rank - 2))
