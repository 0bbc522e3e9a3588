"""Writes a recurrent layer as a loop of builtins.

The loop defines the layer's result, and recurrent.c takes the same steps in the same order. Both use only integer
sums and the four float operations that every processor rounds alike, so they agree bit for bit.
"""

import math
from collections.abc import Callable

import numpy as np

from exporters.backends.tflite.loops import Value, scan
from exporters.frontends.tflite.schema import new_table
from exporters.graph import Quantisation, ops

# tanh(x) is x P(x^2) / Q(x^2) to within 3e-7, for x within the limit. The highest powers come first.
_TANH_LIMIT = 8.5
_TANH_P = (1.4107419e-08, 2.1138616e-05, 0.0035273277, 0.1340764, 1.0)
_TANH_Q = (8.080295e-07, 0.00033378243, 0.025997374, 0.46740964, 1.0)
_WHOLE_NUMBERS = Quantisation(1.0, 0)
_INT16_DENSE_VERSION = 7


def write_recurrent(layer: ops.Recurrent, inputs: list[Value]) -> int:
    """The place of its output."""
    sequence, units = inputs[0].reshaped(layer.steps, inputs[0].shape[-1]), layer.units
    if inputs[1:]:
        given = inputs[1].reshaped(1, layer.start.size)
        state = [given.part(1, first, first + units) for first in range(0, layer.start.size, units)]
    else:
        state = [sequence.constant(values[None], np.float32) for values in layer.start]
    count = len(state)
    if layer.returns in ("mean", "max"):
        lowest = np.finfo(np.float32).min if layer.returns == "max" else 0
        state.append(sequence.constant(np.full((1, units), lowest), np.float32))

    def step(row: Value, before: list[Value]) -> tuple[list[Value], Value | None]:
        after = _CELLS[type(layer)](layer, _project(layer.projections["incoming"], row), *before[:count])
        after += [total.combined("MAXIMUM" if layer.returns == "max" else "ADD", after[0]) for total in before[count:]]
        return after, _stored(layer, after[0]) if layer.returns == "sequence" else None

    state, result = scan(sequence, state, step, layer.backward)
    if result is None:
        summary = state[0 if layer.returns == "last" else -1]
        result = _stored(
            layer, summary * float(np.float32(1) / np.float32(layer.steps)) if layer.returns == "mean" else summary
        )
    return result.then("RESHAPE", result.constant(layer.shape, np.int32), name=layer.name, shape=layer.shape).place


def _stored(layer: ops.Recurrent, values: Value) -> Value:
    if readout := layer.projections.get("readout"):
        values = _project(readout, values)
    return values.then("QUANTIZE", dtype=np.int8, quant=layer.quant) if layer.quant else values


def _project(projection: ops.Projection, vector: Value, onto: Value | None = None) -> Value:
    """`onto` takes the place of the bias."""
    rows, options = len(projection.weights), new_table("FullyConnectedOptions")
    if projection.weights.dtype != np.int8:
        operands = vector.constant(projection.weights), vector.constant(np.zeros(rows), np.float32)
        sums = vector.then("FULLY_CONNECTED", *operands, options=options, shape=(1, rows))
    else:
        whole = (vector if vector.quant else vector * ops.STATE_STEPS).then(
            "CAST", dtype=np.int16, quant=_WHOLE_NUMBERS
        )
        # Interpreters round negative halves differently, so the bias lifts every sum above zero for the rounding.
        operands = (
            vector.constant(projection.weights, quant=_WHOLE_NUMBERS),
            vector.constant(np.full(rows, ops.LARGEST_SUM << projection.shift), np.int64, _WHOLE_NUMBERS),
        )
        shifted = Quantisation(2.0**projection.shift, 0)
        sums = whole.then(
            "FULLY_CONNECTED", *operands, options=options, version=_INT16_DENSE_VERSION, shape=(1, rows), quant=shifted
        )
        sums = (sums.then("CAST", dtype=np.float32, quant=None) + -ops.LARGEST_SUM) * projection.gains
    return sums + (onto or projection.bias)


def _clamped(x: Value, low: float, high: float) -> Value:
    x = x.combined("MAXIMUM", low) if math.isfinite(low) else x
    return x.combined("MINIMUM", high) if math.isfinite(high) else x


def _polynomial(coefficients: tuple[float, ...], x: Value) -> Value:
    value = x * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * x + coefficient
    return value


def _tanh(x: Value) -> Value:
    """The builtins TANH and LOGISTIC call a maths library, whose last bits differ from one processor to the next."""
    x = _clamped(x, -_TANH_LIMIT, _TANH_LIMIT)
    square = x * x
    return (x * _polynomial(_TANH_P, square)).combined("DIV", _polynomial(_TANH_Q, square))


def _applied(function: ops.GateFunction, x: Value) -> Value:
    if function.is_line:
        return _clamped(x * function.slope + function.shift, *function.limits)
    return _tanh(x) if function.kind == "Tanh" else _tanh(x * 0.5) * 0.5 + 0.5


def _gates(values: Value, units: int) -> list[Value]:
    return [values.part(1, first, first + units) for first in range(0, values.shape[1], units)]


def _lstm(layer: ops.Recurrent, sums: Value, hidden: Value, cell: Value) -> list[Value]:
    units, (of_gates, of_candidate, of_cell) = layer.units, layer.functions
    sums = _project(layer.projections["recurring"], hidden, sums)
    admit, show, remember = _gates(_applied(of_gates, sums.part(1, 0, 3 * units)), units)
    cell = remember * cell + admit * _applied(of_candidate, sums.part(1, 3 * units, 4 * units))
    return [show * _applied(of_cell, cell), cell]


def _gru(layer: ops.Recurrent, sums: Value, hidden: Value) -> list[Value]:
    units, (of_gates, of_candidate) = layer.units, layer.functions
    gates = _project(layer.projections["recurring"], hidden, sums.part(1, 0, 2 * units))
    (keep, reset), news = _gates(_applied(of_gates, gates), units), sums.part(1, 2 * units, 3 * units)
    if layer.linear_before_reset:
        news = reset * _project(layer.projections["candidate"], hidden) + news
    else:
        news = _project(layer.projections["candidate"], reset * hidden, news)
    news = _applied(of_candidate, news)
    return [keep * hidden.combined("SUB", news) + news]


def _rnn(layer: ops.Recurrent, sums: Value, hidden: Value) -> list[Value]:
    return [_applied(layer.functions[0], _project(layer.projections["recurring"], hidden, sums))]


_CELLS: dict[type[ops.Recurrent], Callable[..., list[Value]]] = {ops.Lstm: _lstm, ops.Gru: _gru, ops.Rnn: _rnn}
