"""PyTorch to ONNX."""

import copy
import io
import warnings
from collections.abc import Sequence

import numpy as np
import onnx
import torch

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


def to_onnx(module: torch.nn.Module, spec: SignalSpec) -> onnx.ModelProto:
    shape = (1, len(spec.channels), spec.window)
    example = tuple(torch.tensor(x) for x in model_inputs(np.random.default_rng(0).normal(size=shape), spec))
    names = ["window", "spectrum"][: len(example)]
    try:
        with torch.no_grad():
            output = module(*example)
    except Exception as error:  # the user's own code may raise anything
        raise InputError(
            f"The module does not run on an input of {shape} ({first_line(error)}).",
            "Check the window and channels in its SignalSpec.",
        ) from error
    if not isinstance(output, torch.Tensor):
        raise InputError(f"The module returns a {type(output).__name__}.", "Make it return one tensor.")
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
