"""LSTMs, unrolled into operators that both engines already have and agree on byte for byte."""

import numpy as np

from exporters.frontends.onnx.call import Call, Converter, UnsupportedError
from exporters.graph import CHANNELS, EACH_STEP, HEIGHT, TIME, Node, ops
from exporters.graph.layouts import rearrange, reshaped

MAX_STEPS = 256


def _lstm(call: Call) -> list[Node]:
    steps, batch, features = call.signal().shape
    _require_plain(call, steps, batch)
    sequence = reshaped(call.signal(), (1, 1, steps, features))
    weights, recurrent = call.constant(1), call.constant(2)
    directions, units = len(weights), recurrent.shape[-1]
    biases = call.constant(3, np.zeros((directions, 8 * units))).reshape(directions, 2, -1).sum(1)
    backward = {"forward": [False], "reverse": [True], "bidirectional": [False, True]}

    histories, last_hidden, last_cells = [], [], []
    for side, reverse in enumerate(backward[call.attribute("direction", "forward")]):
        projected = ops.dense(sequence, weights[side], biases[side], f"{call.name} inputs")
        order = range(steps)[:: -1 if reverse else 1]
        hidden, cell = _unroll(projected, recurrent[side], order, f"{call.name} {'backward' if reverse else 'forward'}")
        histories.append(ops.concat([hidden[step] for step in range(steps)], TIME))
        last_hidden.append(hidden[order[-1]])
        last_cells.append(cell)
    history = rearrange(ops.concat(histories, HEIGHT), lambda index: index.transpose(2, 1, 0, 3))
    ends = [reshaped(ops.concat(last, CHANNELS), (directions, 1, units)) for last in (last_hidden, last_cells)]
    return [history, *ends]


def _require_plain(call: Call, steps: int, batch: int) -> None:
    if batch != 1 or call.attribute("layout", 0):
        raise UnsupportedError("it must take one sequence, time first")
    if steps > MAX_STEPS:
        raise UnsupportedError(f"it has {steps} steps and the limit is {MAX_STEPS}; stride or pool before it")
    if call.attribute("activations") or call.attribute("clip") or call.attribute("input_forget"):
        raise UnsupportedError("it must use the standard gates")
    if np.any(call.constant(4, steps) != steps) or any(call.constant(i, 0).any() for i in (5, 6, 7)):
        raise UnsupportedError("it must start from zero state and have no peepholes or sequence lengths")


def _unroll(projected: Node, recurrent: np.ndarray, order: range, name: str) -> tuple[dict[int, Node], Node]:
    """ONNX orders the gates input, output, forget, candidate."""
    units = recurrent.shape[-1]
    hidden: dict[int, Node] = {}
    cell = None

    def combine(operator: type[ops.Binary], left: Node, right: Node, role: str) -> Node:
        return ops.binary(operator, left, right, f"{name} {role} {EACH_STEP}")

    for step in order:
        sums = ops.crop(projected, TIME, step, step + 1)
        if hidden:
            recalled = ops.dense(hidden[step - order.step], recurrent, name=f"{name} state {EACH_STEP}")
            sums = combine(ops.Add, recalled, sums, "gates")
        gates = ops.activation(ops.Logistic, ops.crop(sums, CHANNELS, 0, 3 * units))
        admit, show, remember = (ops.crop(gates, CHANNELS, i * units, (i + 1) * units) for i in range(3))
        news = combine(ops.Mul, admit, ops.activation(ops.Tanh, ops.crop(sums, CHANNELS, 3 * units, 4 * units)), "news")
        cell = news if cell is None else combine(ops.Add, news, combine(ops.Mul, remember, cell, "memory"), "cell")
        hidden[step] = combine(ops.Mul, show, ops.activation(ops.Tanh, cell), "output")
    assert cell is not None
    return hidden, cell


CONVERTERS: dict[str, Converter] = {"LSTM": _lstm}
