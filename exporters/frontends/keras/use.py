"""One use of a Keras layer, as its translator sees it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from exporters.frontends.keras.file import Config, Weights
from exporters.frontends.keras.settings import Settings
from exporters.frontends.onnx.builder import Builder, Value
from exporters.frontends.onnx.call import UnsupportedError
from exporters.graph import Shape

CODE_REASON = "it is Python code, which is never run"
OPERATION = "keras.ops."  # begins the kind of an operation, which may share its name with a layer
MODELS = ("Sequential", "Functional", "Model")

_SILENT_ON_TRAINING = (*MODELS, "SpatialDropout1D")  # layers whose settings may lack "trainable"
_FLOATS = ("float16", "bfloat16", "float32", "float64")
# The shapes of a layer's weights state these as well.
_SIZES = ("filters", "kernel_size", "groups", "depth_multiplier", "shared_axes", "num_heads", "key_dim", "value_dim")
_PLAIN = {"relu": "Relu", "sigmoid": "Sigmoid", "tanh": "Tanh", "elu": "Elu", "selu": "Selu", "gelu": "Gelu"}
_PLAIN |= {"softmax": "Softmax", "softmax_v2": "Softmax", "log_softmax": "LogSoftmax", "softplus": "Softplus"}
_PLAIN |= {"softsign": "Softsign", "mish": "Mish", "exponential": "Exp", "celu": "Celu"}
_PLAIN |= {"hard_swish": "HardSwish", "hard_silu": "HardSwish"}


@dataclasses.dataclass(frozen=True)
class Use:
    onnx: Builder
    kind: str
    config: Settings
    stored: Weights
    call: Settings  # as `call_of` makes it; a tensor is its name in the ONNX model
    keras_version: int
    translate: Callable[["Use"], list[Value]]  # for a layer that wraps another

    @property
    def inputs(self) -> list[Any]:
        """Read all the positional arguments."""
        return [self.call[key] for key in self.call if isinstance(key, int)]

    @property
    def x(self) -> Value:
        return self.call[0]

    @property
    def shape(self) -> Shape:
        return self.onnx.shape(self.x)

    @property
    def weights(self) -> list[np.ndarray]:
        arrays = self.stored.listed()
        if any(array.dtype == np.int8 for array in arrays):
            raise UnsupportedError("its weights were quantised in Keras")
        self.config.ignore(*_SIZES)
        return arrays

    @property
    def padding(self) -> str:
        padding = self.config.get("padding", "valid")
        if padding not in ("valid", "same", "causal"):
            raise UnsupportedError(f"its padding is {padding}")
        return padding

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
        kind, config = kind_of(layer, self.keras_version), Settings(config_of(layer))
        return dataclasses.replace(self, kind=kind, config=config, stored=stored, call=call_of(arguments, {}))

    def require_all_read(self) -> None:
        """Refuse whatever the translator left unread. Any float precision is computed in float32."""
        if "dtype" in self.config.unread() and not is_float(name := dtype_name(self.config["dtype"])):
            raise UnsupportedError(f"its dtype is {name}")
        self.config.require_all_read()
        self.call.require_all_read()


Translator = Callable[[Use], Value | list[Value]]


def activation_name(stated: Any) -> str:
    if isinstance(stated, dict):
        is_own = str(stated.get("module")).startswith(("keras", "tf_keras", "tensorflow", "builtins"))
        return stated["config"] if is_own and isinstance(stated.get("config"), str) else "of the user's"
    return stated or "linear"


def dtype_name(stated: Any) -> str:
    """Name a dtype or a dtype policy."""
    if isinstance(stated, dict):
        inner = stated.get("config")
        return str(inner.get("name", stated.get("class_name")) if isinstance(inner, dict) else inner)
    return stated or "float32"


def is_float(dtype: str) -> bool:
    return dtype.removeprefix("mixed_") in _FLOATS


def call_of(arguments: list[Any], keywords: Config) -> Settings:
    """Number the positional arguments. Keras takes several tensors as one list, or as several arguments."""
    if arguments and isinstance(arguments[0], list) and any(isinstance(item, str) for item in arguments[0]):
        arguments = [*arguments[0], *arguments[1:]]
    return Settings(dict(enumerate(arguments)) | keywords)


def config_of(layer: Config) -> Config:
    """An early Sequential is a bare list of layers."""
    config = layer.get("config") or {}
    return {"layers": config} if isinstance(config, list) else config


def kind_of(layer: Config, keras_version: int = 2) -> str:
    """Name a layer's class. An operation, or a class of the user's own, must not be taken for a layer of that name."""
    module, kind = str(layer.get("module", "keras")), str(layer["class_name"])
    if module.partition(".")[0] not in ("keras", "tf_keras", "tensorflow"):
        return f"{kind} of your own"
    if "module" in layer:
        is_operation = "ops" in module.split(".")
    else:  # an .h5 file names no modules, but only layers say whether they are trainable
        is_operation = keras_version >= 3 and kind not in _SILENT_ON_TRAINING and "trainable" not in config_of(layer)
    return OPERATION + kind if is_operation else kind
