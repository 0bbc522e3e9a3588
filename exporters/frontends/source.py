"""Any model that can be exported, as ONNX with its signal record."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import onnx

from exporters.frontends.limits import MAX_WEIGHTS, require_small_input, require_within
from exporters.frontends.onnx.importer import import_onnx, signal_inputs
from exporters.frontends.onnx.repairs import state_same_padding
from exporters.frontends.outputs import output_fields
from exporters.graph import Graph, Shape
from tinyml_smolk.bundled import BUNDLED_NAMES
from tinyml_smolk.errors import InputError
from tinyml_smolk.onnx_model import read_onnx, stored_spec
from tinyml_smolk.spec import ONNX_METADATA_KEY, SignalSpec

_INPUT_FIELDS = {"rate_hz", "window", "channels", "spectrum"}


@dataclass(frozen=True)
class Source:
    name: str
    onnx: onnx.ModelProto
    graph: Graph
    spec: SignalSpec
    module: Any = None  # the torch.nn.Module, if there is one
    checkpoint: Any = None  # the Model, if it is one of our architectures
    bundled: bool = False
    task_guessed: bool = False  # neither the file nor the user named the task

    def onnx_bytes(self) -> bytes:
        metadata = {entry.key: entry.value for entry in self.onnx.metadata_props}
        onnx.helper.set_model_props(self.onnx, metadata | {ONNX_METADATA_KEY: self.spec.to_json()})
        return self.onnx.SerializeToString()


def open_source(model: Any, given: dict[str, Any]) -> Source:
    """`given` holds fields of the signal record, which add to or replace those that the model carries."""
    if unknown := set(given) - {field.name for field in dataclasses.fields(SignalSpec)}:
        raise InputError(f"A SignalSpec has no field {', '.join(sorted(unknown))}.", "See docs/own-model.md.")
    if isinstance(model, str | Path) and Path(model).suffix.lower() == ".onnx":
        proto = read_onnx(Path(model))
        return _described(Path(model).stem, proto, _fields(stored_spec(proto)) | given)
    return _from_torch(model, given)


def _fields(spec: SignalSpec | None) -> dict[str, Any]:
    return dataclasses.asdict(spec) if spec else {}


def _from_torch(model: Any, given: dict[str, Any]) -> Source:
    import torch

    from exporters.frontends.pytorch import for_inference, to_onnx
    from tinyml_smolk.checkpoints import load_model
    from tinyml_smolk.models.base import Model

    checkpoint = load_model(model) if isinstance(model, str | Path) else model if isinstance(model, Model) else None
    module = checkpoint.network if checkpoint else model
    if not isinstance(module, torch.nn.Module):
        raise InputError(f"A {type(model).__name__} cannot be exported.", "Give a path, a Model or a torch.nn.Module.")
    require_within(sum(weights.numel() for weights in module.parameters()), MAX_WEIGHTS, "weights")
    fields = _fields(checkpoint.spec if checkpoint else None) | given
    if not {"rate_hz", "window"} <= set(fields):
        raise InputError(
            "A module does not say what signal it takes.", "Give spec=SignalSpec(...), or rate_hz and window."
        )
    # Only the shape of the inputs matters here; the output then shows the task.
    inputs = SignalSpec("segmentation", **{key: fields[key] for key in fields.keys() & _INPUT_FIELDS})
    require_small_input((1, len(inputs.channels), inputs.window))
    module = for_inference(module)
    source = _described(checkpoint.name if checkpoint else type(module).__name__, to_onnx(module, inputs), fields)
    return dataclasses.replace(source, module=module, checkpoint=checkpoint, bundled=model in BUNDLED_NAMES)


def _described(name: str, proto: onnx.ModelProto, fields: dict[str, Any]) -> Source:
    shapes = _input_shapes(proto, fields)
    state_same_padding(proto)
    graph = import_onnx(proto, shapes)
    if "rate_hz" not in fields:
        raise InputError(f"{name} does not say at what rate it takes its signal.", "Give --rate.")
    window = shapes[0][-1]
    count = math.prod(shapes[0]) // window
    if count > 1:
        fields = {"channels": [f"channel {number + 1}" for number in range(count)]} | fields
    task_guessed = "task" not in fields
    fields = fields | output_fields(graph, window, fields)
    fields["window"] = window
    spec = SignalSpec(**fields)
    if len(spec.channels) != count:
        raise InputError(
            f"{len(spec.channels)} channels are named, and the model takes {count}.", "Correct --channels."
        )
    return Source(name, proto, graph, spec, task_guessed=task_guessed)


def _input_shapes(proto: onnx.ModelProto, fields: dict[str, Any]) -> list[Shape]:
    ports, outputs = signal_inputs(proto), proto.graph.output
    if len(ports) != 1 + bool(fields.get("spectrum")) or len(outputs) != 1:
        raise InputError(
            f"The model has {len(ports)} inputs and {len(outputs)} outputs.",
            "Wrap it so that it takes one window and returns one tensor.",
        )
    if any(port.type.tensor_type.elem_type != onnx.TensorProto.FLOAT for port in (*ports, *outputs)):
        raise InputError("The model's input or output is not float32.", "Export it unquantised, after .float().")
    stated = [dim.dim_value or None for dim in ports[0].type.tensor_type.shape.dim]
    if len(stated) not in (2, 3, 4) or stated[0] not in (None, 1) or None in stated[1:-1]:
        raise InputError(
            f"The model's input is shaped {tuple(size or 'any' for size in stated)}.",
            "Export it for (batch, channels, time) with fixed channels, and a batch that is 1 or dynamic.",
        )
    window = stated[-1] or fields.get("window")
    if window is None:
        raise InputError("The model takes any length.", "Give --window, in samples.")
    shape = (1, *filter(None, stated[1:-1]), window)
    if fields.get("window", window) != window or ("window" not in fields and max(shape) > window):
        raise InputError(
            f"The model's input is shaped {shape}, which reads as a window of {window} samples.",
            f"If that is right, give --window {window}. If not, wrap the model so that time is its last axis.",
        )
    require_small_input(shape)
    ports[0].type.tensor_type.shape.dim[-1].dim_value = window
    return [shape, (1, window // 2 + 1)][: len(ports)]
