"""LSTM, GRU and RNN, as one node for each direction."""

from collections.abc import Iterator

import numpy as np

from exporters.frontends.onnx.arranging import picked
from exporters.frontends.onnx.call import Call, Converter, UnsupportedError
from exporters.graph import CHANNELS, HEIGHT, TIME, Node, ops
from exporters.graph.layouts import positions, rearrange, reshaped

MAX_SEQUENCES = 64  # each is a node of its own, though they share their weights

_OPERATORS = {operator.onnx_type: operator for operator in ops.RECURRENT}
_BACKWARD = {"forward": [False], "reverse": [True], "bidirectional": [False, True]}
_USUAL_FUNCTIONS = {"LSTM": ["Sigmoid", "Tanh", "Tanh"], "GRU": ["Sigmoid", "Tanh"], "RNN": ["Tanh"]}
_USUAL_LINES = {"HardSigmoid": (0.2, 0.5), "Affine": (1.0, 0.0)}
_LENGTHS, _FIRST_STATE, _PEEPHOLES = 4, 5, 7  # places among the node's inputs


def _recurrent(call: Call) -> list[Node]:
    """Time comes first; repairs.py has rewritten the other layout."""
    steps, batch, _ = call.signal().shape
    _require_plain(call, steps, batch)
    sides = range(len(call.constant(1)))
    layers = [[_layer(call, side, item) for side in sides] for item in range(batch)]

    def arranged(parts: list[list[Node]], shape: tuple[int, ...]) -> Node:
        joined = ops.concat([ops.concat(item, CHANNELS) for item in parts], HEIGHT)
        units = layers[0][0].units
        return rearrange(joined, lambda x: x.reshape(batch, -1, len(sides), units).transpose(1, 2, 0, 3).reshape(shape))

    ends = [[[_last_step(layer) for layer in item] for item in layers]]
    if call.proto.op_type == "LSTM":
        ends.append([[layer.returning("cell") for layer in item] for item in layers])
    state = (len(sides), batch, layers[0][0].units)
    return [arranged([list(item) for item in layers], (steps, *state)), *(arranged(end, state) for end in ends)]


def _last_step(layer: ops.Recurrent) -> Node:
    last = 0 if layer.backward else layer.steps - 1
    return ops.crop(layer, TIME, last, last + 1)


def _require_plain(call: Call, steps: int, batch: int) -> None:
    if batch > MAX_SEQUENCES:
        raise UnsupportedError(f"it takes {batch} sequences from one window, and the limit is {MAX_SEQUENCES}")
    if call.attribute("layout", 0):
        raise UnsupportedError("it must take time first")
    if call.attribute("clip") or call.attribute("input_forget") or call.constant(_PEEPHOLES, 0).any():
        raise UnsupportedError("it must have no clip, coupled gates or peepholes")
    if np.any(call.constant(_LENGTHS, steps) != steps):
        raise UnsupportedError("its sequence length must be the whole window's")


def _layer(call: Call, side: int, item: int) -> ops.Recurrent:
    operator, source = _OPERATORS[call.proto.op_type], call.signal()
    steps, _, features = source.shape
    directions, _, units = call.constant(2).shape
    sequence = reshaped(picked(source, positions(source.shape)[:, item]), (1, 1, steps, features))
    backward = _BACKWARD[call.attribute("direction", "forward")][side]
    start, computed = _start(call, side, item, units)
    count = len(_USUAL_FUNCTIONS[operator.onnx_type])
    return operator(
        (sequence, *computed),
        (1, 1, steps, units),
        f"{call.name} {'backward' if backward else 'forward'}" if directions > 1 else call.name,
        projections=_projections(call, side),
        functions=tuple(_functions(call, directions))[side * count : (side + 1) * count],
        start=start,
        backward=backward,
        linear_before_reset=bool(call.attribute("linear_before_reset", 0)),
    )


def _projections(call: Call, side: int) -> dict[str, ops.Projection]:
    weights, recurrent = (call.constant(place)[side].astype(np.float32) for place in (1, 2))
    rows, units = recurrent.shape
    bias, state_bias = call.constant(3, np.zeros((2, 2 * rows)))[side].reshape(2, rows).astype(np.float32)
    if not all(np.isfinite(values).all() for values in (weights, recurrent, bias, state_bias)):
        raise UnsupportedError("its weights hold NaN or infinite values")
    # The state's bias joins the input's, except where the reset gate multiplies it.
    gated = np.zeros_like(state_bias)
    if call.attribute("linear_before_reset", 0):
        gated[-units:] = state_bias[-units:]
    split = rows - units if call.proto.op_type == "GRU" else rows
    found = {
        "incoming": ops.Projection(weights, bias + (state_bias - gated)),
        "recurring": ops.Projection(recurrent[:split], gated[:split]),
        "candidate": ops.Projection(recurrent[split:], gated[split:]),
    }
    return {role: projection for role, projection in found.items() if projection.weights.size}


def _functions(call: Call, directions: int) -> Iterator[ops.GateFunction]:
    known = {kind.lower(): kind for kind in ("Sigmoid", "Tanh", "Relu", *_USUAL_LINES)}
    stated = [name.decode() for name in call.attribute("activations", ())]
    slopes, shifts = (iter(call.attribute(name, ())) for name in ("activation_alpha", "activation_beta"))
    for name in stated or _USUAL_FUNCTIONS[call.proto.op_type] * directions:
        kind = known.get(name.lower())
        if kind is None:
            raise UnsupportedError(f"its gates use {name}, and can use {', '.join(known.values())}")
        if kind in _USUAL_LINES:
            yield ops.GateFunction(kind, next(slopes, _USUAL_LINES[kind][0]), next(shifts, _USUAL_LINES[kind][1]))
        else:
            yield ops.GateFunction(kind)


def _start(call: Call, side: int, item: int, units: int) -> tuple[np.ndarray, list[Node]]:
    """The constant first states; and if any is computed, as a decoder's is, all of them in one node."""
    count = 2 if call.proto.op_type == "LSTM" else 1
    start, parts, computed = np.zeros((count, units), np.float32), [], False
    for number, given in enumerate(map(call.operand, range(_FIRST_STATE, _FIRST_STATE + count))):
        if isinstance(given, Node):
            parts.append(reshaped(picked(given, positions(given.shape)[side, item]), (1, 1, 1, units)))
            computed = True
        else:
            start[number] = 0 if given is None else given[side, item]
            parts.append(ops.const(start[number].reshape(1, 1, 1, units)))
    return start, [ops.concat(parts, CHANNELS)] if computed else []


CONVERTERS: dict[str, Converter] = dict.fromkeys(_OPERATORS, _recurrent)
