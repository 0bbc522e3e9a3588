"""Turns an ONNX model as it comes into one that takes one window and returns one tensor, in its own layout."""

import math
from dataclasses import dataclass
from typing import Any

import onnx
from onnx import TensorProto, helper

from exporters.assumptions import Assumption, assume
from exporters.frontends import limits
from exporters.frontends.adapting.ends import choose_output, start_states_at_zero
from exporters.frontends.adapting.joining import join_signals, join_tensors
from exporters.frontends.adapting.quantised import as_pairs
from exporters.frontends.adapting.shapes import inline_known_branches, input_shapes, to_one_window
from exporters.frontends.adapting.time_axis import Told, read_input
from exporters.frontends.adapting.versions import modernised
from exporters.frontends.onnx import editing
from exporters.frontends.onnx.importer import refuse_unknown_operators
from exporters.frontends.onnx.repairs import put_time_first, state_same_padding
from exporters.frontends.origin import Origin
from exporters.graph import Shape
from tinyml_smolk.errors import InputError, first_line
from tinyml_smolk.progress import note
from tinyml_smolk.signal.motion_spectra import BINS, ROWS
from tinyml_smolk.spec import MOTION_CHANNELS, MOTION_SIGNAL
from tinyml_smolk.task_kinds import tracks_rate

_LONGEST_ROW = 1_024  # the firmware takes a plain tensor one row at a time, as floats


@dataclass(frozen=True)
class Choices:
    """What to make of a model file, where that is not evident."""

    output: str | None = None
    time_axis: int | None = None
    tensor: bool = False  # the input is no signal


@dataclass(frozen=True)
class Adapted:
    onnx: onnx.ModelProto
    shapes: list[Shape]
    fields: dict[str, Any]  # the signal record's fields that describe the input
    origin: Origin
    picks_class: bool  # the file went on to take the likeliest class
    time_axis: Assumption


def adapt(original: onnx.ModelProto, fields: dict[str, Any], choices: Choices) -> Adapted:
    limits.require_small_onnx(original)
    model = editing.copied(original)
    editing.sort_nodes(model)
    state_same_padding(model)
    as_pairs(model)
    model = modernised(model)
    outputs, picks_class = choose_output(model, choices.output)
    start_states_at_zero(model)
    put_time_first(model)
    origin = Origin(tuple(port.name for port in model.graph.input), tuple(outputs))
    try:
        shapes, described, time_axis = _adapt_inputs(model, fields, choices)
        result = editing.run(model, editing.noise(model, shapes))[model.graph.output[0].name]
    except InputError:
        refuse_unknown_operators(model)  # no flag would help, and ONNX Runtime may lack them too
        raise
    batch = model.graph.input[0].type.tensor_type.shape.dim[0].dim_param
    stated = (batch, *result.shape[1:]) if batch and result.shape[:1] == (1,) else result.shape
    model.graph.output[0].type.CopyFrom(helper.make_tensor_type_proto(TensorProto.FLOAT, stated))
    try:
        onnx.checker.check_model(model)
    except onnx.checker.ValidationError as error:
        raise InputError(f"The model is not valid ONNX ({first_line(error)}).", "Export it again.") from error
    return Adapted(model, shapes, described, origin, picks_class, time_axis)


def _adapt_inputs(
    model: onnx.ModelProto, fields: dict[str, Any], choices: Choices
) -> tuple[list[Shape], dict[str, Any], Assumption]:
    window, names = fields.get("window"), fields.get("channels")
    if fields.get("spectrum"):
        return *_with_spectrum(model, window), assume("time_axis", 2, "evidence", "the window has one channel")
    if tracks_rate(fields.get("task")):
        return *_with_motion_spectra(model, fields), assume("time_axis", "none", "evidence", "the input holds spectra")
    told = Told(choices.time_axis, window, len(names) if names else None, fields.get("interleave"))
    shapes = input_shapes(model, told.window, told.channels)
    inline_known_branches(model, shapes)
    shapes = to_one_window(model, shapes)
    if choices.tensor:
        shape = shapes[0] if len(shapes) == 1 else join_tensors(model, shapes)
        no_time = assume("time_axis", "none", "default", "with no rate, the input is taken as a plain tensor")
        no_time["flag"] = "--rate"
        return [shape], _tensor_fields(shape) | {"normalisation": fields.get("normalisation", "none")}, no_time
    values = editing.trace(model, editing.noise(model, shapes))
    each = told if len(shapes) == 1 else Told(choices.time_axis)
    readings = [read_input(model, port.name, values, each) for port in model.graph.input]
    reading = readings[0] if len(readings) == 1 else join_signals(model, readings)
    if told.window not in (None, reading.time.length):
        raise InputError(f"The model takes windows of {reading.time.length} samples.", "Leave out --window.")
    if told.channels not in (None, reading.channels):
        raise InputError(
            f"{told.channels} channels are named, and the model takes {reading.channels}.", "Correct --channels."
        )
    limits.require_small_input((1, reading.channels, reading.time.length))
    if reading.channels > 1 or reading.shape[-1] != reading.time.length:
        note(f"Reading the input {reading}.")
    elif len(reading.shape) <= 2 and not reading.slid_along and not names:
        note(f"Reading the flat input {reading.shape} as one signal. If it holds several, name them with --channels.")
    numbered = {"channels": tuple(f"channel {number + 1}" for number in range(reading.channels))}
    described: dict[str, Any] = {"window": reading.time.length, "interleave": reading.time.stride}
    described |= numbered if reading.channels > 1 and not names else {}
    return [reading.shape], described, readings[0].assumption(channels_named=bool(names))


def _with_spectrum(model: onnx.ModelProto, window: int | None) -> tuple[list[Shape], dict[str, Any]]:
    shapes = input_shapes(model, window, None)
    window = math.prod(shapes[0])
    if len(shapes) != 2 or math.prod(shapes[1]) != window // 2 + 1:
        raise InputError("The model's inputs are not a window and its spectrum.", "Leave spectrum off.")
    return shapes, {"window": window}


def _with_motion_spectra(model: onnx.ModelProto, fields: dict[str, Any]) -> tuple[list[Shape], dict[str, Any]]:
    shapes, wanted = input_shapes(model, BINS, len(ROWS)), (1, len(ROWS), BINS)
    if shapes != [wanted]:
        raise InputError(
            f"A heart rate model takes motion spectra, shaped {wanted}, and this one takes {shapes[0]}.",
            "For a model that reads the signal itself, give --task regression.",
        )
    usual = {**MOTION_SIGNAL, "channels": MOTION_CHANNELS}
    return shapes, {name: fields.get(name, value) for name, value in usual.items()}


def _tensor_fields(shape: Shape) -> dict[str, Any]:
    size = math.prod(shape)
    row = max((length for length in range(2, _LONGEST_ROW + 1) if size % length == 0), default=size)
    limits.require_small_input((1, size // row, row))
    rows = tuple(f"row {number + 1}" for number in range(size // row))
    return {"tensor_shape": shape, "rate_hz": 1.0, "window": row, "channels": rows}
