"""One use of a Keras layer, as its translator sees it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from exporters.frontends.keras.file import Config, Weights
from exporters.frontends.onnx.builder import Builder, Value
from exporters.frontends.onnx.call import UnsupportedError
from exporters.graph import Shape

CODE_REASON = "it is Python code, which is never run"

_PLAIN = {"relu": "Relu", "sigmoid": "Sigmoid", "tanh": "Tanh", "elu": "Elu", "selu": "Selu", "gelu": "Gelu"}
_PLAIN |= {"softmax": "Softmax", "softmax_v2": "Softmax", "log_softmax": "LogSoftmax", "softplus": "Softplus"}
_PLAIN |= {"softsign": "Softsign", "mish": "Mish", "exponential": "Exp", "celu": "Celu"}
_PLAIN |= {"hard_swish": "HardSwish", "hard_silu": "HardSwish"}


@dataclass(frozen=True)
class Use:
    onnx: Builder
    kind: str
    config: Config
    stored: Weights
    arguments: list[Any]  # a tensor is its name in the ONNX model
    keywords: dict[str, Any]
    keras_version: int
    translate: Callable[["Use"], list[Value]]  # for a layer that wraps another

    @property
    def inputs(self) -> list[Any]:
        """Keras takes several tensors as one list, or as several arguments."""
        first = self.arguments[0]
        return [*first, *self.arguments[1:]] if isinstance(first, list) else self.arguments

    @property
    def x(self) -> Value:
        return self.inputs[0]

    @property
    def shape(self) -> Shape:
        return self.onnx.shape(self.x)

    @property
    def weights(self) -> list[np.ndarray]:
        arrays = self.stored.listed()
        if any(array.dtype == np.int8 for array in arrays):
            raise UnsupportedError("its weights were quantised in Keras")
        return arrays

    def bias(self, place: int, size: int) -> np.ndarray:
        return self.weights[place] if self.config.get("use_bias", True) else np.zeros(size)

    def each(self, key: str, default: int = 1) -> list[int]:
        """A setting for each spatial axis."""
        return np.resize(self.config.get(key) or default, len(self.shape) - 2).tolist()

    @property
    def hard_sigmoid_slope(self) -> float:
        return 0.2 if self.keras_version < 3 else 1 / 6

    def activated(self, x: Value, stated: Any) -> Value:
        if isinstance(stated, dict) and isinstance(stated.get("config"), dict):  # a layer in an activation's place
            return self.translate(self.wrapped(stated, [x], Weights({}, False)))[0]
        name = activation_name(stated)
        if name in _PLAIN:
            return self.onnx.op(_PLAIN[name], x)
        if name in ("swish", "silu"):
            return self.onnx.op("Mul", x, self.onnx.op("Sigmoid", x))
        if name == "relu6":
            return self.onnx.op("Clip", x, 0.0, 6.0)
        if name == "leaky_relu":
            return self.onnx.op("LeakyRelu", x, alpha=0.2)
        if name == "hard_sigmoid":
            return self.onnx.op("HardSigmoid", x, alpha=self.hard_sigmoid_slope)
        if name != "linear":
            raise UnsupportedError(f"its activation {name} is not one of Keras's own")
        return x

    def wrapped(self, layer: Config, arguments: list[Any], stored: Weights) -> "Use":
        return Use(
            self.onnx, kind_of(layer), layer["config"], stored, arguments, {}, self.keras_version, self.translate
        )


Translator = Callable[[Use], Value | list[Value]]


def activation_name(stated: Any) -> str:
    if isinstance(stated, dict):
        is_own = str(stated.get("module")).startswith(("keras", "tf_keras", "tensorflow", "builtins"))
        return stated["config"] if is_own and isinstance(stated.get("config"), str) else "of the user's"
    return stated or "linear"


def kind_of(layer: Config) -> str:
    """A class of the user's own may share its name with one of Keras's, and must not be taken for it."""
    module, kind = layer.get("module", "keras"), str(layer["class_name"])
    is_own = str(module).partition(".")[0] in ("keras", "tf_keras", "tensorflow")
    return kind if is_own else f"{kind} of your own"
