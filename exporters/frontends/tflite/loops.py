"""Finds the LSTM, GRU or simple RNN in a WHILE loop, which is how TensorFlow's converter often writes one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx

from exporters.frontends.onnx.builder import Builder, Value
from exporters.frontends.onnx.call import UnsupportedError
from exporters.frontends.tflite.file import Operator, Tensor, TfliteFile
from tinyml_smolk.models.onnx_model import open_session, run_session

LOOP_REASON = "it is a loop that is no plain LSTM, GRU or RNN; the Keras file, which holds it as one layer, may export"

# The loop's variables, in the converter's order: two counters, the outputs so far, the states, the sequence.
_HISTORY, _FIRST_STATE = 2, 3
# By the number of gates: ONNX's operator, and where in Keras's order each of its gates is.
_CELLS = {4: ("LSTM", (0, 3, 1, 2)), 3: ("GRU", (0, 1, 2)), 1: ("RNN", (0,))}
_WITH_RELU = {"LSTM": ["Sigmoid", "Relu", "Relu"], "GRU": ["Sigmoid", "Relu"], "RNN": ["Relu"]}
_CHECKED_STEPS = 3


@dataclass(frozen=True)
class _Cell:
    kind: str
    constants: list[np.ndarray]
    settings: dict[str, Any]

    def over(self, builder: Builder, sequence: Value) -> list[str]:
        """The history, then each final state."""
        count = 3 if self.kind == "LSTM" else 2
        return builder.op_with_outputs(self.kind, count, sequence, *self.constants, **self.settings)


def recurrent_layer(
    builder: Builder, loop: Operator, values: list[Value], translate: Callable[[TfliteFile], onnx.ModelProto]
) -> list[Value]:
    """The loop's variables when it ends. The layer is a guess from its weights, until its steps match the body's."""
    condition, body = loop.graphs
    fetch = next((step for step in body.operators if step.kind == "GATHER" and step.operand() in body.inputs), None)
    if fetch is None:
        raise UnsupportedError(LOOP_REASON)
    sequence = values[body.inputs.index(fetch.operand())]
    steps, rows = builder.shape(sequence)[:2]
    cell = _guessed_cell(body, fetch.output)
    states = slice(_FIRST_STATE, _FIRST_STATE + (2 if cell.kind == "LSTM" else 1))
    ends = list(body.outputs.values())[states]
    given = dict(zip(condition.inputs, values, strict=True))  # a later layer is handed its number of steps
    limits = [given.get(step.operand(1), step.operand(1).value) for step in condition.operators if step.kind == "LESS"]
    starts_at_zero = all(isinstance(x, np.ndarray) and not x.any() for x in (*values[:_HISTORY], *values[states]))
    one_step = TfliteFile(
        None,
        [fetch.output, *body.inputs[states]],
        {f"state {number}": end for number, end in enumerate(ends)},
        [step for step in body.operators if step is not fetch],
    )
    if not (starts_at_zero and steps in limits and _records(body, ends[0]) and _agree(cell, one_step, translate)):
        raise UnsupportedError(LOOP_REASON)
    history, *finals = cell.over(builder, sequence)
    kept = loop.outputs[_HISTORY]
    only_last = kept.dtype == "float32" and kept.shape[0] == 1
    results = list(values)
    results[_HISTORY] = finals[0] if only_last else builder.reshape(history, (steps, rows, -1))
    results[states] = finals
    return results


def _records(body: TfliteFile, hidden: Tensor) -> bool:
    """Whether the hidden state, and nothing after it, is what the loop keeps from each step."""
    needed = body.needed_for([list(body.outputs.values())[_HISTORY]])
    readers = [step.kind for step in needed if hidden in step.inputs]
    return bool(readers) and all(kind in ("RESHAPE", "EXPAND_DIMS", "FlexTensorListSetItem") for kind in readers)


def _guessed_cell(body: TfliteFile, sample: Tensor) -> _Cell:
    dense = {step.operand(): step for step in body.operators if step.kind == "FULLY_CONNECTED"}
    products = [dense.get(sample), dense.get(body.inputs[_FIRST_STATE])]
    if products[0] is None or products[1] is None:
        raise UnsupportedError(LOOP_REASON)
    weights = [products[0].operand(1).real(), products[1].operand(1).real()]
    size, units = weights[1].shape
    if size // units not in _CELLS:
        raise UnsupportedError(LOOP_REASON)
    kind, gates = _CELLS[size // units]
    biases = [step.operand(2).real() if step and step.optional(2) else np.zeros(size) for step in products]
    for step in body.operators:
        if step.kind == "ADD" and step.operand(1).value is not None and step.operand(1).shape[-1:] == (size,):
            biases[step.operand() is products[1].output] += step.operand(1).real().ravel()

    def reordered(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(gates), units, -1)[list(gates)].reshape(1, size, -1)

    constants = [*map(reordered, weights), np.concatenate([reordered(bias).reshape(1, -1) for bias in biases], 1)]
    settings: dict[str, Any] = {"hidden_size": units} | ({"linear_before_reset": 1} if kind == "GRU" else {})
    if not any(step.kind == "TANH" for step in body.operators):
        settings["activations"] = _WITH_RELU[kind]
    return _Cell(kind, constants, settings)


def _agree(cell: _Cell, one_step: TfliteFile, translate: Callable[[TfliteFile], onnx.ModelProto]) -> bool:
    needed = one_step.needed_for(list(one_step.outputs.values()))
    known = {*one_step.inputs, *(tensor for step in needed for tensor in step.outputs)}
    if any(tensor and tensor.value is None and tensor not in known for step in needed for tensor in step.inputs):
        return False
    sample, *states = one_step.inputs
    samples = np.random.default_rng(0).normal(size=(_CHECKED_STEPS, *sample.shape)).astype(np.float32)
    session, held = open_session(translate(one_step)), [np.zeros(state.shape, np.float32) for state in states]
    for values in samples:
        feed = {port.name: value for port, value in zip(session.get_inputs(), (values, *held), strict=True)}
        held = session.run(None, feed)
    builder = Builder()
    layer = builder.model({"last": cell.over(builder, builder.input("samples", samples.shape))[1]})
    return np.allclose(run_session(open_session(layer), [samples]).ravel(), held[0].ravel(), rtol=1e-3, atol=1e-4)
