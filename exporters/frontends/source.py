"""Any model that can be exported, as ONNX with its signal record."""

import dataclasses
import json
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import onnx

from exporters.assumptions import METADATA_KEY, assume
from exporters.frontends import saved_model
from exporters.frontends.adapting import Adapted, Choices, adapt
from exporters.frontends.adapting.quantised import StatedScales, in_float, input_range, is_quantised, stated_scales
from exporters.frontends.float_reference import float_reference
from exporters.frontends.guesses import Assumptions, guess_channels, with_origins
from exporters.frontends.limits import (
    MAX_WEIGHTS,
    read_model_file,
    require_small_graph,
    require_small_input,
    require_within,
)
from exporters.frontends.normalisation import Clues, Range, find_normalisation
from exporters.frontends.onnx.call import UnsupportedError
from exporters.frontends.onnx.importer import import_onnx
from exporters.frontends.origin import Framework, Origin
from exporters.frontends.outputs import find_task, output_fields
from exporters.graph import Graph, ops, with_unique_names
from tinyml_smolk.errors import InputError, MissingFlagError
from tinyml_smolk.models import formats
from tinyml_smolk.models.onnx_model import read_onnx, stored_spec
from tinyml_smolk.progress import note
from tinyml_smolk.signal.preparation import with_stated_scaling
from tinyml_smolk.spec import ONNX_METADATA_KEY, SignalSpec
from tinyml_smolk.task_kinds import tracks_rate

if TYPE_CHECKING:
    from exporters.frontends.tflite.file import TfliteFile

Fields = dict[str, Any]

_INPUT_FIELDS = {"rate_hz", "window", "channels", "spectrum"}
_SIGNAL_FLAGS = {
    "rate_hz": "--rate",
    "band_hz": "--filter",
    "settling": "--settling",
    "smoothing": "--smoothing",
    "hop": "--hop",
}


@dataclass(frozen=True)
class Source:
    name: str
    onnx: onnx.ModelProto
    graph: Graph
    spec: SignalSpec
    origin: Origin
    assumptions: Assumptions
    module: Any = None  # the torch.nn.Module, if there is one
    checkpoint: Any = None  # the Model, if it is one of our architectures
    task_guessed: bool = False  # neither the file nor the user named the task
    scaling_guessed: bool = False  # nor the normalisation
    input_range: Range | None = None  # the real values that the file's quantised input holds
    quantised: Graph | None = None  # the model at its file's own int8 scales; `graph` is then its float reference
    original: bytes | None = None  # a .tflite whose bytes `quantised` must give
    stated: StatedScales | None = None  # of a QDQ file, which the pipeline tries to keep
    requantised: str | None = None  # why a quantised file's own scales cannot be kept

    @property
    def calibrates_on_synthetic(self) -> bool:
        return self.checkpoint is not None and self.checkpoint.calibrates_on_synthetic

    def onnx_bytes(self) -> bytes:
        metadata = {entry.key: entry.value for entry in self.onnx.metadata_props}
        metadata |= {ONNX_METADATA_KEY: self.spec.to_json(), METADATA_KEY: json.dumps([*self.assumptions.values()])}
        onnx.helper.set_model_props(self.onnx, metadata)
        return self.onnx.SerializeToString()


def open_source(model: Any, given: Fields, keep_scales: bool = False, example_inputs: Any = None) -> Source:
    """`given` holds `Choices`, and fields of the signal record that add to or replace those that the model carries.

    With `keep_scales`, a file that is already int8 keeps its scales if it can.
    """
    keywords = [name for name, value in given.items() if value is not None and value is not False]
    choices = Choices(**{field.name: given[field.name] for field in dataclasses.fields(Choices) if field.name in given})
    given = with_stated_scaling({name: value for name, value in given.items() if not hasattr(choices, name)})
    if unknown := set(given) - {field.name for field in dataclasses.fields(SignalSpec)}:
        raise InputError(f"A SignalSpec has no field {', '.join(sorted(unknown))}.", "See docs/reference/formats.md.")
    choices = dataclasses.replace(choices, tensor=choices.tensor or bool(given.get("tensor_shape")))
    source = with_found_normalisation(_read(model, given, choices, keep_scales, example_inputs), None)
    return dataclasses.replace(source, assumptions=with_origins(source.assumptions, source.spec, keywords, source.onnx))


def with_found_normalisation(source: Source, windows: np.ndarray | None) -> Source:
    """Sets the normalisation from the evidence, unless it was declared. `windows` is the user's calibration data."""
    if not source.scaling_guessed:
        return source
    found = find_normalisation(
        Clues(source.onnx, source.graph, source.spec, source.input_range, source.module), windows
    )
    spec = dataclasses.replace(source.spec, normalisation=found["value"])
    return dataclasses.replace(source, spec=spec, assumptions=source.assumptions | {"normalisation": found})


def _read(model: Any, given: Fields, choices: Choices, keep_scales: bool, example_inputs: Any) -> Source:
    if example_inputs is not None:
        return _from_examples(model, example_inputs, given, choices)
    found = formats.model_format(model) if isinstance(model, str | Path) else None
    if found is None or found not in _READERS:
        return _from_torch(model, given, choices)
    framework, reader, read_content = _READERS[found]
    source = reader(Path(model), given, choices, keep_scales)
    origin = dataclasses.replace(source.origin, framework=framework, content=read_content(Path(model)))
    return dataclasses.replace(source, origin=origin)


def _fields(spec: SignalSpec | None) -> Fields:
    return dataclasses.asdict(spec) if spec else {}


def _from_onnx(path: Path, given: Fields, choices: Choices, keep_scales: bool) -> Source:
    proto = read_onnx(path, checked=False)
    stored = stored_spec(proto)
    choices = dataclasses.replace(choices, tensor=choices.tensor or bool(stored and stored.tensor_shape))
    fields = _fields(stored)
    if choices.tensor or choices.time_axis is not None:  # the record's reading of the input no longer holds
        fields = {name: value for name, value in fields.items() if name not in ("window", "channels", "interleave")}
    if choices.tensor:
        unscaled = () if fields.get("normalisation") == "fixed" else ("normalisation",)
        fields = {name: value for name, value in fields.items() if name not in (*_SIGNAL_FLAGS, *unscaled)}
    adapted = _adapted(proto, fields | given, choices)
    if not is_quantised(adapted.onnx):
        return _described(path.stem, adapted, import_onnx(adapted.onnx, adapted.shapes), fields | given)
    plain = dataclasses.replace(adapted, onnx=in_float(adapted.onnx, adapted.shapes))
    source = _described(path.stem, plain, import_onnx(plain.onnx, plain.shapes), fields | given)
    source = dataclasses.replace(source, input_range=input_range(adapted.onnx, adapted.shapes))
    try:
        return dataclasses.replace(source, stated=stated_scales(adapted.onnx, adapted.shapes) if keep_scales else None)
    except InputError:
        return dataclasses.replace(source, requantised="it does not round each layer once, to 8 bits")


def _from_keras(path: Path, given: Fields, choices: Choices, keep_scales: bool) -> Source:
    from exporters.frontends.keras import keras_to_onnx

    return _imported(path.stem, keras_to_onnx(path, given.get("window"), choices.output), given, choices)


def _from_tflite(path: Path, given: Fields, choices: Choices, keep_scales: bool) -> Source:
    from exporters.frontends.tflite.shape_inference import open_tflite

    file = open_tflite(path, given.get("window"), choices.output)
    source = _from_tflite_file(path, file, given, choices, keep_scales)
    return dataclasses.replace(source, input_range=file.input_range())


def _from_tflite_file(path: Path, file: "TfliteFile", given: Fields, choices: Choices, keep_scales: bool) -> Source:
    from exporters.frontends.tflite import to_graph
    from exporters.frontends.tflite.to_onnx import to_onnx

    if not any(operator.output.quantised for operator in file.operators):
        return _imported(path.stem, to_onnx(file), given, choices)
    if not choices.tensor and not given.keys() & _SIGNAL_FLAGS.keys():
        note("With no --rate it is a plain tensor model, which parity and bench take and stream does not.")
        choices = dataclasses.replace(choices, tensor=True)
    if not keep_scales:
        return _imported(path.stem, to_onnx(file), given, choices)
    try:
        output = to_graph.only_output(file)
        quantised = to_graph.read_int8(file, output)
    except UnsupportedError as reason:
        return dataclasses.replace(_imported(path.stem, to_onnx(file), given, choices), requantised=str(reason))
    source = _kept(path.stem, _adapted(to_onnx(file), given, choices), quantised, given)
    if file.content is None:
        note("No bytes are compared with the file, since TFLite Micro cannot run its open shapes or padded dilations.")
    return dataclasses.replace(source, original=to_graph.ending_at(file, output))


def _from_saved_model(path: Path, given: Fields, choices: Choices, keep_scales: bool) -> Source:
    folder = saved_model.folder_of(path)
    with tempfile.TemporaryDirectory() as scratch:
        converted = Path(scratch) / f"{folder.resolve().name}.tflite"
        converted.write_bytes(saved_model.to_tflite(folder, given.get("window")))
        return _from_tflite(converted, given, choices, keep_scales)


_Reader = Callable[[Path, Fields, Choices, bool], Source]
# For each format: what runs it, what translates it, and what gives the one file that a bundle keeps of it.
_READERS: dict[formats.Format, tuple[Framework, _Reader, Callable[[Path], bytes]]] = {
    formats.ONNX: ("onnx", _from_onnx, lambda path: read_onnx(path, checked=False).SerializeToString()),
    formats.TFLITE: ("tflite", _from_tflite, read_model_file),
    formats.C_ARRAY: ("tflite", _from_tflite, read_model_file),
    formats.KERAS: ("keras", _from_keras, read_model_file),
    formats.SAVED_MODEL: ("saved_model", _from_saved_model, saved_model.as_archive),
}


def _from_examples(module: Any, examples: Any, given: Fields, choices: Choices) -> Source:
    """A module that is traced on the user's own example inputs is treated as an ONNX file is."""
    from exporters.frontends.pytorch import traced_on

    called, proto = traced_on(module, examples)
    return dataclasses.replace(_imported(type(module).__name__, proto, given, choices), module=called)


def _from_torch(model: Any, given: Fields, choices: Choices) -> Source:
    import torch

    from exporters.frontends.pytorch import for_inference, to_onnx
    from tinyml_smolk.models.base import Model
    from tinyml_smolk.models.checkpoints import load_model
    from tinyml_smolk.models.motion import MOTION_SPEC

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
    if tracks_rate(fields.get("task")):
        inputs = dataclasses.replace(MOTION_SPEC, channels=inputs.channels)
    require_small_input((1, len(inputs.channels), inputs.window))
    module, proto, time_axis = to_onnx(for_inference(module), inputs, choices.time_axis, choices.output)
    name = checkpoint.name if checkpoint else type(model).__name__
    source = _imported(name, proto, fields, Choices(time_axis=time_axis, tensor=choices.tensor))
    return dataclasses.replace(source, module=module, checkpoint=checkpoint)


def _adapted(proto: onnx.ModelProto, fields: Fields, choices: Choices) -> Adapted:
    flags = [flag for name, flag in _SIGNAL_FLAGS.items() if fields.get(name) and name != "rate_hz"]
    if fields.get("normalisation", "none") not in ("none", "fixed"):
        flags.append("--normalisation")
    if choices.tensor and flags and not fields.get("tensor_shape"):
        raise InputError(
            f"A plain tensor model has no signal path, to which {' and '.join(flags)} would apply.",
            f"Leave out {' and '.join(flags)}, or give --rate without --tensor.",
        )
    if choices.tensor and "rate_hz" in fields and not fields.get("tensor_shape"):
        note("A plain tensor model has no rate, so --rate is not used.")
    return adapt(proto, fields, choices)


def _imported(name: str, proto: onnx.ModelProto, fields: Fields, choices: Choices) -> Source:
    adapted = _adapted(proto, fields, choices)
    return _described(name, adapted, import_onnx(adapted.onnx, adapted.shapes), fields)


def _kept(name: str, adapted: Adapted, quantised: Graph, fields: Fields) -> Source:
    """A model that stays at the scales of its file."""
    (signal,) = quantised.inputs
    if signal.shape != adapted.shapes[0] or all(isinstance(node, ops.Input | ops.Move) for node in quantised.nodes):
        raise InputError("The int8 model computes nothing, or takes several windows.", "Convert it with a batch of 1.")
    require_small_graph(quantised)
    quantised = with_unique_names(quantised)
    return dataclasses.replace(_described(name, adapted, float_reference(quantised), fields), quantised=quantised)


def _described(name: str, adapted: Adapted, graph: Graph, given: Fields) -> Source:
    fields = given | adapted.fields
    if "rate_hz" not in fields:
        cause = f"{name} does not say at what rate it takes its signal."
        raise MissingFlagError(cause, "Give --rate, or --tensor if it takes no signal.", "--rate")
    window = None if fields.get("tensor_shape") else fields["window"]
    guesses: Assumptions = {"time_axis": adapted.time_axis}
    if fields.get("task") is None:
        guesses["task"] = find_task(graph, window, fields, adapted.picks_class)
        fields["task"] = guesses["task"]["value"]
    spec = SignalSpec(**fields | output_fields(graph, window, fields))
    if window and "channels" not in given and not spec.kind.tracks_rate:
        guesses["channels"] = guess_channels(spec)
        spec = dataclasses.replace(spec, channels=tuple(guesses["channels"]["value"]))
    if not window and spec.normalisation == "none":
        guesses["normalisation"] = assume("normalisation", "none", "evidence", "a plain tensor goes in as it is")
    return Source(
        name,
        adapted.onnx,
        graph,
        spec,
        adapted.origin,
        guesses,
        task_guessed="task" in guesses and not adapted.picks_class,
        scaling_guessed="normalisation" not in fields,
    )
