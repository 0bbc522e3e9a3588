"""PyTorch to ONNX."""

import copy
import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
import torch

from exporters.graph import Shape
from exporters.quiet import captured_output
from tinyml_smolk.errors import InputError, first_line
from tinyml_smolk.preparation import model_inputs
from tinyml_smolk.spec import SignalSpec

_OPSET = 18


def for_inference(module: torch.nn.Module) -> torch.nn.Module:
    """A copy, so that the caller's module keeps its device and mode."""
    return copy.deepcopy(module).cpu().eval()


def torch_outputs(module: torch.nn.Module, inputs: Sequence[np.ndarray]) -> np.ndarray:
    """`(windows, values)`, one window at a time as the exported model runs."""
    with torch.no_grad():
        outputs = [module(*(torch.tensor(x[None]) for x in window)) for window in zip(*inputs, strict=True)]
    return np.stack([output.numpy().ravel() for output in outputs])


class _Fitted(torch.nn.Module):
    """A module that takes its window in another layout, or returns several tensors, as the exported model sees it."""

    def __init__(self, module: torch.nn.Module, shape: Shape, output: int | str | None) -> None:
        super().__init__()
        self.module, self.shape, self.output = module, shape, output

    def forward(self, window: torch.Tensor, *others: torch.Tensor) -> torch.Tensor:
        result = self.module(window if window.shape == self.shape else window.reshape(self.shape), *others)
        return result if self.output is None else result[self.output]


def _layouts(spec: SignalSpec, time_axis: int | None) -> list[tuple[Shape, int]]:
    """The shapes that a module may take, each with its time axis, and the usual one first."""
    channels, window = len(spec.channels), spec.window
    layouts = [((1, channels, window), 2), ((1, window, channels), 1), *[((1, window), 1)] * (channels == 1)]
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
        return module, _exported(module, example), axis
    raise InputError(
        f"The module does not run on an input of {layouts[0][0]} ({first_line(errors[0])}).",
        "Check the window and channels in its SignalSpec.",
    ) from errors[0]


def _exported(module: torch.nn.Module, example: tuple[torch.Tensor, ...]) -> onnx.ModelProto:
    names = ["window", "spectrum"][: len(example)]
    with captured_output(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return _trace(module, example, names)
        except Exception as tracing_error:
            try:
                program = torch.onnx.export(module, example, input_names=names, output_names=["output"], dynamo=True)
            except Exception as error:
                raise InputError(
                    f"PyTorch cannot export the module to ONNX ({first_line(tracing_error)}).",
                    "Replace the operation that it names.",
                ) from error
    assert program is not None
    return program.model_proto


def _trace(module: torch.nn.Module, example: tuple[torch.Tensor, ...], names: list[str]) -> onnx.ModelProto:
    """The TorchScript exporter comes first: it is quicker, and names nodes after their modules."""
    file = io.BytesIO()
    torch.onnx.export(
        module,
        example,
        file,  # type: ignore[arg-type]
        input_names=names,
        output_names=["output"],
        opset_version=_OPSET,
        dynamic_axes={name: {0: "batch"} for name in (*names, "output")},
        dynamo=False,
    )
    return onnx.load_from_string(file.getvalue())
