"""PyTorch to ONNX."""

import copy
import dataclasses
import inspect
import io
from typing import Any

import numpy as np
import onnx
import torch
from torch.utils import _pytree as pytree

from exporters.graph import Shape
from exporters.quiet import quietly
from tinyml_smolk.errors import InputError, first_line
from tinyml_smolk.signal.motion_spectra import BINS, ROWS
from tinyml_smolk.signal.preparation import model_inputs
from tinyml_smolk.spec import SignalSpec

_OPSET = 18


def for_inference(module: torch.nn.Module) -> torch.nn.Module:
    """A copy, so that the caller's module keeps its device and mode."""
    return copy.deepcopy(module).cpu().eval()


class _Fitted(torch.nn.Module):
    """A module that takes its window in another layout, or returns several tensors, as the exported model sees it."""

    def __init__(self, module: torch.nn.Module, shape: Shape, output: int | str | None) -> None:
        super().__init__()
        self.module, self.shape, self.output = module, shape, output

    def forward(self, window: torch.Tensor, *others: torch.Tensor) -> torch.Tensor:
        result = self.module(window if window.shape == self.shape else window.reshape(self.shape), *others)
        return result if self.output is None else result[self.output]


class CalledWithExamples(torch.nn.Module):
    """Gives a module a flat list of named tensors at each end. Its other arguments stay as in the examples."""

    def __init__(self, module: torch.nn.Module, positional: tuple[Any, ...], keywords: dict[str, Any]) -> None:
        super().__init__()
        self.module = module
        leaves, self.nesting = pytree.tree_flatten_with_path((positional, keywords))
        parameters = dict(enumerate(parameter.name for parameter in _parameters(module)))
        self.arguments: dict[str, Any] = {}
        for path, value in leaves:
            argument, *parts = _keys(path)[1:]
            name = parameters.get(argument, f"input_{argument}") if isinstance(argument, int) else argument
            self.arguments["_".join(map(str, (name, *parts)))] = _as_tensor(value)
        self.examples = {name: value for name, value in self.arguments.items() if isinstance(value, torch.Tensor)}

    def outputs_by_name(self, *tensors: torch.Tensor) -> dict[str, torch.Tensor]:
        arguments = self.arguments | dict(zip(self.examples, tensors, strict=True))
        positional, keywords = pytree.tree_unflatten(arguments.values(), self.nesting)
        results, _ = pytree.tree_flatten_with_path(self.module(*positional, **keywords))
        named = {"_".join(map(str, _keys(path))) or "output": value for path, value in results}
        return {name: value for name, value in named.items() if isinstance(value, torch.Tensor)}

    def forward(self, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return tuple(self.outputs_by_name(*tensors).values())


def _keys(path: tuple[Any, ...]) -> list[Any]:
    """Each step of a path into nested containers has one field: an index, a key or an attribute's name."""
    return [dataclasses.astuple(step)[0] for step in path]


def _as_tensor(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return torch.tensor(value.astype(np.float32) if value.dtype == np.float64 else value)
    return value.detach().cpu() if isinstance(value, torch.Tensor) else value


def _parameters(module: torch.nn.Module) -> list[inspect.Parameter]:
    """Lists the arguments of `forward` that have names, which a TorchScript module does not tell."""
    try:
        parameters = inspect.signature(module.forward).parameters.values()
    except ValueError:
        return []
    return [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]


def traced_on(module: Any, examples: Any) -> tuple[CalledWithExamples, onnx.ModelProto]:
    """Gives the module to compare with and its ONNX form, for one example input, or a tuple or a dict of them."""
    if not isinstance(module, torch.nn.Module):
        raise InputError("Only a torch.nn.Module takes example_inputs.", "Leave them out: a file states its inputs.")
    positional = () if isinstance(examples, dict) else examples if isinstance(examples, tuple | list) else (examples,)
    keywords = examples if isinstance(examples, dict) else {}
    called = CalledWithExamples(for_inference(module), tuple(positional), keywords).eval()
    tensors = tuple(called.examples.values())
    try:
        with torch.no_grad():
            outputs = list(called.outputs_by_name(*tensors))
    except Exception as error:  # the user's own code may raise anything
        raise InputError(
            f"The module does not run on the example inputs ({first_line(error)}).",
            "Give a tuple with a value for each argument of its forward method, each with its batch axis.",
        ) from error
    if not tensors or not outputs:
        raise InputError("The module takes or returns no tensor.", "Give example_inputs as tensors or NumPy arrays.")
    # The exporter takes no number as a name, so the outputs get theirs afterwards.
    proto = _exported(called, tensors, list(called.examples), [f"output {name}" for name in outputs], open_batch=False)
    for port, name in zip(proto.graph.output, outputs, strict=True):
        proto.graph.node.append(onnx.helper.make_node("Identity", [port.name], [name]))
        port.name = name
    return called, proto


def _layouts(spec: SignalSpec, time_axis: int | None) -> list[tuple[Shape, int]]:
    """The shapes that a module may take, each with its time axis, and the usual one first."""
    channels, window = (len(ROWS), BINS) if spec.kind.tracks_rate else (len(spec.channels), spec.window)
    layouts: list[tuple[Shape, int]] = [((1, channels, window), 2), ((1, window, channels), 1)]
    layouts += [((1, window), 1)] if channels == 1 else []
    layouts += [((1, 1, channels, window), 3), ((1, 1, window, channels), 2), ((1, channels, 1, window), 3)]
    layouts.append(((1, channels, window, 1), 2))
    if not (chosen := [(shape, axis) for shape, axis in layouts if time_axis in (None, axis, axis - len(shape))]):
        raise InputError(f"Axis {time_axis} cannot be time.", "Give 1, 2 or 3, or leave it out.")
    return chosen


def _chosen(result: Any, wanted: str | None) -> int | str | None:
    if isinstance(result, torch.Tensor) and wanted is None:
        return None
    keys = list(result) if isinstance(result, dict) else range(len(result)) if isinstance(result, tuple | list) else []
    names = {str(key): key for key in keys if isinstance(result[key], torch.Tensor)}
    if str(wanted) not in names:
        cure = f"Give output= one of: {', '.join(names)}." if names else "Leave out output=, and return one tensor."
        raise InputError(f"The module returns a {type(result).__name__}.", cure)
    return names[str(wanted)]


def to_onnx(
    module: torch.nn.Module, spec: SignalSpec, time_axis: int | None = None, output: str | None = None
) -> tuple[torch.nn.Module, onnx.ModelProto, int]:
    """Gives the module to compare with, its ONNX form, and the time axis of the first layout that it runs on."""
    noise, errors = np.random.default_rng(0).normal(size=(1, len(spec.channels), spec.window)), []
    window, *others = (torch.tensor(x) for x in model_inputs(noise, spec))
    for shape, axis in (layouts := _layouts(spec, time_axis)):
        example = (window.reshape(shape), *others)
        try:
            with torch.no_grad():
                result = module(*example)
        except Exception as error:  # the user's own code may raise anything
            errors.append(error)
            continue
        chosen = _chosen(result, output)
        if chosen is not None or shape != window.shape or axis != 2:
            module = _Fitted(module, shape, chosen).eval()
        return module, _exported(module, example, ["window", "spectrum"][: len(example)], ["output"]), axis
    required = [each.name for each in _parameters(module) if each.default is each.empty]
    if len(required) > 1 + len(others):
        raise InputError(
            f"The module's forward method takes {len(required)} inputs: {', '.join(required)}.",
            f"Give example_inputs=({', '.join(required)}), each a tensor shaped as for one window.",
        ) from errors[0]
    raise InputError(
        f"The module does not run on an input of {layouts[0][0]} ({first_line(errors[0])}).",
        "Check the window and channels in its SignalSpec, or give example_inputs.",
    ) from errors[0]


def _exported(
    module: torch.nn.Module,
    example: tuple[torch.Tensor, ...],
    inputs: list[str],
    outputs: list[str],
    open_batch: bool = True,
) -> onnx.ModelProto:
    with quietly():
        try:
            return _trace(module, example, inputs, outputs, open_batch)
        except Exception as tracing_error:
            try:
                program = torch.onnx.export(module, example, input_names=inputs, output_names=outputs, dynamo=True)
            except Exception as error:
                raise InputError(
                    f"PyTorch cannot export the module to ONNX ({first_line(tracing_error)}).",
                    "Replace the operation that it names.",
                ) from error
    assert program is not None
    return program.model_proto


def _trace(
    module: torch.nn.Module, example: tuple[torch.Tensor, ...], inputs: list[str], outputs: list[str], open_batch: bool
) -> onnx.ModelProto:
    """The TorchScript exporter comes first: it is quicker, and names nodes after their modules."""
    if any(isinstance(part, torch.jit.ScriptModule) for part in module.children()):
        module = torch.jit.trace(module, example, check_trace=False)  # the exporter cannot trace into TorchScript
    file = io.BytesIO()
    torch.onnx.export(
        module,
        example,
        file,  # type: ignore[arg-type]
        input_names=inputs,
        output_names=outputs,
        opset_version=_OPSET,
        dynamic_axes={name: {0: "batch"} for name in (*inputs, *outputs)} if open_batch else None,
        dynamo=False,
    )
    return onnx.load_from_string(file.getvalue())
