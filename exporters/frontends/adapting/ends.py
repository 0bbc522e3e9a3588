"""Cuts a model down to one output of real values, and to the inputs that carry a signal."""

import numpy as np
import onnx
from onnx import TensorProto, helper

from exporters.frontends.onnx.editing import add_constant, makers, open_shape, prune, refill, signal_inputs, varying
from exporters.frontends.refusal import wanted_outputs
from tinyml_smolk.errors import InputError, MissingFlagError
from tinyml_smolk.progress import note

_RESHAPING = ("Identity", "Cast", "Reshape", "Squeeze", "Unsqueeze", "Flatten")
_LABELLING = (*_RESHAPING, "ArrayFeatureExtractor", "Gather", "LabelEncoder")
_STATE_PLACES = {"LSTM": (5, 6), "GRU": (5,), "RNN": (5,)}


def choose_output(model: onnx.ModelProto, wanted: str | None) -> tuple[list[str], bool]:
    """Keep only what `wanted` names. Gives those names, and whether the model went on to pick the likeliest class."""
    made, signals = makers(model), varying(model)
    names = [port.name for port in model.graph.output]
    if not names:
        raise InputError("The model has 0 outputs.", "Export it again.")
    scores = {name: scores_behind(name, made, signals) for name in names}
    if wanted is None:
        states = _final_states(model)
        left = [name for name in names if name not in states] or names
        # A label beside the scores that it is picked from is no second output.
        distinct = {_origin(scores[name][0], made): name for name in sorted(left, key=lambda name: not scores[name][1])}
        if len(distinct) != 1:
            raise MissingFlagError(
                f"The model has {len(names)} outputs: {', '.join(names)}.",
                f"Name the one to keep, as in --output {names[0]}; names with commas between are joined.",
                "--output",
                stand_in=names[0],
            )
        chosen = list(distinct.values())
    else:
        chosen = list(wanted_outputs(scores, wanted))
    kept = [scores[name][0] for name in chosen]
    origins = {_origin(name, made) for name in kept}
    picks_class = any(picked and _origin(name, made) in origins for name, picked in scores.values())
    if scores[chosen[0]][1]:
        note("The model ends by picking a class. The bundle returns the scores before that, and picks the same class.")
    if len(names) > len(chosen):
        note(f"Keeping the output {', '.join(chosen)}, and only the layers that it needs.")
    result = kept[0] if len(kept) == 1 else _joined(model, kept)
    refill(model.graph.output, [helper.make_tensor_value_info(result, TensorProto.FLOAT, None)])
    prune(model)
    return chosen, picks_class


def scores_behind(name: str, made: dict[str, onnx.NodeProto], signals: set[str]) -> tuple[str, bool]:
    """The tensor to return in an output's place, and whether the output is a label picked from it."""
    if name in made and made[name].op_type == "ZipMap":
        return made[name].input[0], False
    node = made.get(name)
    while node and node.op_type in _LABELLING:
        node = made.get(next((source for source in node.input if source in signals), ""))
    return (node.input[0], True) if node and node.op_type == "ArgMax" else (name, False)


def _origin(name: str, made: dict[str, onnx.NodeProto]) -> str:
    """The tensor that decides which class is likeliest."""
    while name in made and made[name].op_type in (*_RESHAPING, "Softmax", "LogSoftmax"):
        name = made[name].input[0]
    return name


def _joined(model: onnx.ModelProto, names: list[str]) -> str:
    rows = [f"{name} as a row" for name in names]
    model.graph.node.extend(helper.make_node("Flatten", [a], [b]) for a, b in zip(names, rows, strict=True))
    model.graph.node.append(helper.make_node("Concat", rows, [joined := " and ".join(names)], axis=1))
    return joined


def _final_states(model: onnx.ModelProto) -> set[str]:
    """Where a recurrent layer's state comes in as an input, the tensors that hand it back."""
    states: set[str] = set()
    if _state_inputs(model):
        for node in model.graph.node:
            if node.op_type in _STATE_PLACES:
                states.update(node.output[1:])
            elif node.op_type in (*_RESHAPING, "Concat") and node.input[0] in states:
                states.update(node.output)
    return states


def _state_inputs(model: onnx.ModelProto) -> list[onnx.ValueInfoProto]:
    def only_a_state(name: str) -> bool:
        uses = [(node, place) for node in model.graph.node for place, read in enumerate(node.input) if read == name]
        return bool(uses) and all(
            place in _STATE_PLACES.get(node.op_type, ())
            or (node.op_type in (*_RESHAPING, "Slice", "Gather", "Split") and all(map(only_a_state, node.output)))
            for node, place in uses
        )

    return [port for port in signal_inputs(model) if only_a_state(port.name)]


def start_states_at_zero(model: onnx.ModelProto) -> None:
    for port in _state_inputs(model):
        shape = [size or 1 for size in open_shape(port)]
        zeros = add_constant(model, np.zeros(shape, np.float32))
        note(f"The input {port.name} is a recurrent layer's state: each window starts it from zero.")
        for node in model.graph.node:
            refill(node.input, (zeros if name == port.name else name for name in node.input))
    prune(model)
