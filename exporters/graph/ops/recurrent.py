"""Recurrent layers. A node is one direction of one layer, over `(1, 1, time, features)`; gates are in ONNX's order."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np

from exporters.graph.dependence import NotLocalError
from exporters.graph.node import TIME, LayerField, Node, with_fields

# What a layer hands on: its output at every step, at the last, their mean or maximum, or an LSTM's last cell state.
Returned = Literal["sequence", "last", "mean", "max", "cell"]

STATE_STEPS = 16_384  # in int8, a state of 1 meets the weights as this 16-bit integer
LARGEST_SUM = 16_000  # and a shifted sum stays within this, so that twice it still fits 16 bits
_LINE_LIMITS = {"Relu": (0.0, math.inf), "HardSigmoid": (0.0, 1.0), "Affine": (-math.inf, math.inf)}


@dataclass(frozen=True)
class GateFunction:
    """Sigmoid, Tanh, or `slope * x + shift` within the limits of its kind."""

    kind: str  # as ONNX names it
    slope: float = 1.0
    shift: float = 0.0

    @property
    def is_line(self) -> bool:
        return self.kind in _LINE_LIMITS

    @property
    def limits(self) -> tuple[float, float]:
        return _LINE_LIMITS.get(self.kind, (-1.0 if self.kind == "Tanh" else 0.0, 1.0))


@dataclass(frozen=True, eq=False)
class Projection:
    """`weights @ x + bias`. With int8 weights, each sum is rounded to 16 bits by `shift` and then takes its gain."""

    weights: np.ndarray  # (rows, depth)
    bias: np.ndarray
    gains: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))
    shift: int = 0

    def but(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


@with_fields
class Recurrent(Node):
    """A second input, if there is one, is computed and takes the place of `start`."""

    # "incoming" reads the input, and has the biases. "recurring" reads the state. A GRU's "candidate" reads the state
    # for its last gate. A "readout" is a dense layer on what is returned.
    projections: dict[str, Projection]
    functions: tuple[GateFunction, ...]
    start: np.ndarray  # (states, units): the first hidden state, and an LSTM's first cell state
    backward: bool = False
    returns: Returned = "sequence"
    linear_before_reset: bool = False

    onnx_type: ClassVar[str]

    @property
    def units(self) -> int:
        return int(self.start.shape[1])

    @property
    def steps(self) -> int:
        return self.source.shape[TIME]

    @property
    def always_float(self) -> bool:  # type: ignore[override]
        """16 bits hold a hidden state only if it stays within 1."""
        gate, output = self.functions[0], self.functions[-1]
        blends = isinstance(self, Rnn) or gate.limits == (0, 1)
        bounded = blends and output.limits[1] == 1 and np.abs(self.start[0]).max() <= 1
        return not bounded or len(self.inputs) > 1

    @property
    def macs(self) -> int:
        return self.steps * self.weight_count

    @property
    def weight_count(self) -> int:
        return sum(projection.weights.size for projection in self.projections.values())

    def with_constants(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        changed = {role: part.but(weights=change(part.weights)) for role, part in self.projections.items()}
        return self.but(projections=changed)

    def receptive_field(self, axis: int) -> LayerField:
        raise NotLocalError("it remembers all of the window")

    def returning(self, returns: Returned) -> Self:
        return self.but(returns=returns, shape=(1, 1, 1, self.shape[-1]))

    def compute(self, *values: np.ndarray) -> np.ndarray:
        """ONNX Runtime takes the steps, since a loop in Python would make an export's time grow with them."""
        start = (values[1] if values[1:] else self.start).reshape(-1, 1, 1, self.units)
        given = [values[0].reshape(self.steps, 1, -1), *start]
        feed = {name: np.ascontiguousarray(x, np.float32) for name, x in zip("XHC", given, strict=False)}
        sequence, *ends = self._session.run(None, feed)
        outputs = sequence.reshape(self.steps, -1)
        if self.returns in ("mean", "max"):
            outputs = getattr(outputs, self.returns)(0)
        elif self.returns != "sequence":
            outputs = ends[self.returns == "cell"].ravel()
        readout = self.projections.get("readout")
        return (outputs @ readout.weights.T + readout.bias if readout else outputs).reshape(self.shape)

    @cached_property
    def _session(self) -> Any:
        from onnx import TensorProto, helper, numpy_helper

        from tinyml_smolk.models.onnx_model import open_session

        incoming = self.projections["incoming"]
        recalling = [self.projections[role] for role in ("recurring", "candidate") if role in self.projections]
        constants = {
            "W": incoming.weights,
            "R": np.concatenate([part.weights for part in recalling]),
            "B": np.concatenate([part.bias for part in (incoming, *recalling)]),
        }
        states = list("HC"[: len(self.start)])
        outputs = ["Y", *(f"last {state}" for state in states)]
        lines = [function for function in self.functions if function.kind in ("HardSigmoid", "Affine")]
        node = helper.make_node(
            self.onnx_type,
            ["X", *constants, "", *states],
            outputs,
            hidden_size=self.units,
            direction="reverse" if self.backward else "forward",
            activations=[function.kind for function in self.functions],
            activation_alpha=[line.slope for line in lines] or None,
            activation_beta=[line.shift for line in lines] or None,
            linear_before_reset=1 if self.linear_before_reset else None,
        )
        graph = helper.make_graph(
            [node],
            self.kind,
            [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in ("X", *states)],
            [helper.make_empty_tensor_value_info(name) for name in outputs],
            [numpy_helper.from_array(value[None].astype(np.float32), name) for name, value in constants.items()],
        )
        return open_session(helper.make_model_gen_version(graph, opset_imports=[helper.make_opsetid("", 14)]))


class Lstm(Recurrent):
    """Gates: input, output, forget, candidate. Functions: of the gates, of the candidate, of the cell."""

    onnx_type = "LSTM"


class Gru(Recurrent):
    """Gates: update, reset, candidate. Functions: of the gates, of the candidate."""

    onnx_type = "GRU"


class Rnn(Recurrent):
    onnx_type = "RNN"


RECURRENT: tuple[type[Recurrent], ...] = (Lstm, Gru, Rnn)
