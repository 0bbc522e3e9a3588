"""Functions of one value, and softmax. In int8 each function of one value is a table of 256 bytes."""

from collections.abc import Callable
from typing import ClassVar, Literal

import numpy as np
from scipy import special

from exporters.graph.dependence import NotLocalError
from exporters.graph.node import LayerField, Node, Quantisation, with_fields


class PerStep(Node):
    """Each time step of the output needs only that step of the inputs."""

    can_tile = True

    def receptive_field(self, axis: int) -> LayerField:
        return LayerField(axis)


class Lookup(PerStep):
    """Each value of the output needs only that value of the input."""

    builtin: ClassVar[str]  # TFLite's name


class Activation(Lookup):
    function: ClassVar[Callable[..., np.ndarray]]

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return type(self).function(values[0])


class Relu(Activation):
    builtin, passes_gain, function = "RELU", True, lambda x: np.maximum(x, 0)


class Relu6(Activation):
    builtin, function = "RELU6", lambda x: x.clip(0, 6)


@with_fields
class LeakyRelu(Activation):
    alpha: float
    builtin, passes_gain, has_int16_kernel = "LEAKY_RELU", True, True

    @property
    def finest_scale(self) -> float:
        return self.source.scale / 2**12 if self.source.bits == 16 else 0.0

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return np.maximum(values[0], 0) + self.alpha * np.minimum(values[0], 0)


class Elu(Activation):
    builtin, saturation, function = "ELU", (-6.4, np.inf), lambda x: np.maximum(x, 0) + np.expm1(np.minimum(x, 0))


class Logistic(Activation):
    builtin, saturation, fixed_scale, function = "LOGISTIC", (-6.4, 6.4), Quantisation(1 / 256, -128), special.expit
    has_int16_kernel = True


class Tanh(Activation):
    builtin, saturation, fixed_scale, function = "TANH", (-3.2, 3.2), Quantisation(1 / 128, 0), np.tanh
    has_int16_kernel = True


class HardSwish(Activation):
    builtin, function = "HARD_SWISH", lambda x: x * (x + 3).clip(0, 6) / 6

    @property
    def finest_scale(self) -> float:
        return self.source.scale / 64


class Log(Activation):
    builtin, float_only, positive_only, function = "LOG", True, True, np.log


class Exp(Activation):
    builtin, float_only, function = "EXP", True, np.exp


class Sqrt(Activation):
    builtin, float_only, positive_only, function = "SQRT", True, True, np.sqrt


class Reciprocal(Activation):
    """The builtin divides a constant 1, and stops at the largest float."""

    builtin, float_only = "DIV", True

    def compute(self, *values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore"):
            return np.nan_to_num(1 / values[0], nan=np.nan)


class Sin(Activation):
    builtin, float_only, function = "SIN", True, np.sin


def activation(operator: type[Node], source: Node, name: str = "", **fields: float) -> Node:
    return operator((source,), source.shape, name, **fields)  # type: ignore[arg-type]


class Softmax(PerStep):
    """Over the last axis."""

    fixed_scale, has_int16_kernel = Quantisation(1 / 256, -128), True

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return special.softmax(values[0], -1)

    def receptive_field(self, axis: int) -> LayerField:
        if axis == len(self.shape) - 1:
            raise NotLocalError("it normalises over time")
        return LayerField(axis)


class FineSoftmax(Node):
    """A softmax from int8 to float in steps of 1 / 65,536. Its arithmetic is integer, so every engine agrees."""

    can_tile, receptive_field = True, Softmax.receptive_field


class Requantise(Lookup):
    """The same real values at another scale or width."""

    builtin, has_int16_kernel = "QUANTIZE", True


class Dequantise(PerStep):
    """From integers to float: where a float island starts."""


class Quantise(PerStep):
    """From float to integers: where a float island ends."""

    has_int16_kernel = True


class Narrow(Node):
    """From float32 to float16."""


class Widen(Node):
    """From float16 to float32."""


FusedActivation = Literal["none", "relu", "relu6"]
FUSIBLE: dict[str, type[Activation]] = {"relu": Relu, "relu6": Relu6}


@with_fields
class Fusing(Node):
    """An operator that can apply a ReLU to its own result."""

    activation: FusedActivation = "none"

    def activated(self, value: np.ndarray) -> np.ndarray:
        return value if self.activation == "none" else FUSIBLE[self.activation].function(value)
