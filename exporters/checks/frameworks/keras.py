"""Runs a Keras file in the Keras that wrote it: Keras 3, or tf-keras for Keras 2, whose layers differ in places."""

import importlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from exporters.checks.frameworks.base import Encoding, Input, Layer, NotRunError, Runner, Tensors, leading_to
from exporters.frontends.keras import functions, layers, sequences
from exporters.frontends.keras.file import Config, read_keras
from exporters.frontends.keras.use import MODELS, OPERATION, kind_of
from exporters.frontends.onnx.call import UnsupportedError

# Where the parts of a layer come from. The rest of Keras can download files, or turn safe mode off.
_LAYER_MODULES = re.compile(
    r"(tf_)?keras(\.src)?(\.(layers|legacy\.layers|models|engine|ops|activations|initializers|regularizers|constraints"
    r"|mixed_precision|dtype_policies)(\.\w+)*)?"
)
# An activation that was given as a function is stored by its name. Keras loads it only if it is handed that function.
_ACTIVATIONS = re.compile(r"(leaky_|hard_|log_)?([cgrs]?elu6?|sigmoid|silu|swish|mish|tanh|linear|soft(max|plus|sign))")
_WRAPPED = ("layer", "backward_layer")


class KerasRunner(Runner):
    def __init__(self, path: Path) -> None:
        file = read_keras(path)  # this refuses weights that lie in other files
        activations = _activation_functions(file.config)
        self._keras = importlib.import_module("keras" if file.major_version >= 3 else "tf_keras")
        self.name = "Keras" if file.major_version >= 3 else "Keras 2"
        named = path.rename(path.with_suffix(".keras" if file.weights.by_class else ".h5"))
        model = self._keras.models.load_model(str(named), activations, compile=False, safe_mode=True)
        self._ports = list(model.inputs)
        self.inputs = [
            Input(port._keras_history[0].name, tuple(port.shape), Encoding(getattr(port.dtype, "name", port.dtype)))
            for port in self._ports
        ]
        self._scores = {_output_name(tensor): _scores_behind(tensor) for tensor in model.outputs}
        self._model = self._keras.Model(self._ports, list(self._scores.values()))
        if any("float16" in str(layer.compute_dtype) for layer in model._flatten_layers()):
            self.precision = "float16"

    def _outputs(self, arguments: list[np.ndarray]) -> Tensors:
        return dict(zip(self._scores, _predict(self._model, arguments), strict=True))

    def _layers(self, arguments: list[np.ndarray], outputs: Sequence[str]) -> dict[str, Layer]:
        ends = [self._scores[name] for name in outputs]
        tensors = _in_running_order(ends)
        values = _predict(self._keras.Model(self._ports, tensors), arguments)
        found = {
            _key(tensor): Layer(tensor._keras_history[0].name, value, [_key(read) for read in _reads(tensor)])
            for tensor, value in zip(tensors, values, strict=True)
        }
        return leading_to([_key(tensor) for tensor in ends], found)


def _parts(config: Any, is_layer: bool = False) -> Iterator[tuple[Config, bool]]:
    """Yields every object that loading would make, and whether it is a layer."""
    if isinstance(config, list):
        for item in config:
            yield from _parts(item, is_layer)
    elif isinstance(config, dict):
        if "class_name" in config:
            yield config, is_layer
        for key, value in config.items():
            holds_layers = key in ("layers", *_WRAPPED) or (key == "config" and isinstance(value, list))
            yield from _parts(value, holds_layers)


def _activation_functions(config: Config) -> dict[str, Any]:
    """Returns the functions of `tf.nn` that the model names, and refuses a model whose loading could run other code.

    Safe mode alone does not cover Keras 2's .h5 files.
    """
    found = {}
    for part, is_layer in _parts({"config": config.get("config")}):
        kind, module, name = part["class_name"], part.get("module"), str(part.get("config"))
        if kind == "function" and _ACTIVATIONS.fullmatch(name) and hasattr(tf.nn, name):
            found[name] = getattr(tf.nn, name)
            continue
        is_foreign = module and not _LAYER_MODULES.fullmatch(module)
        if is_foreign or kind in ("__lambda__", "function") or (is_layer and not _is_plain_layer(part)):
            raise NotRunError(f"it holds a {kind}, and no code from a file is run")
    return found


def _is_plain_layer(layer: Config) -> bool:
    """Tells whether we can translate the object. Those layers and functions do nothing but arithmetic."""
    kind, config = kind_of(layer), layer["config"]
    if kind in functions.WRAPPERS:
        try:
            functions.translator_for(config["node_def"]["op"] if "node_def" in config else config["function"])
        except UnsupportedError:
            return False
        return True
    return kind.startswith(OPERATION) or kind in (*MODELS, "InputLayer", *layers.TRANSLATORS, *sequences.TRANSLATORS)


def _predict(model: Any, arguments: list[np.ndarray]) -> list[np.ndarray]:
    results = model.predict_on_batch(arguments)
    return [np.asarray(values) for values in (results if isinstance(results, list | tuple) else [results])]


def _output_name(tensor: Any) -> str:
    layer, _, place = tensor._keras_history
    return f"{layer.name}_{place}" if place else layer.name


def _key(tensor: Any) -> str:
    layer, use, place = tensor._keras_history
    return f"{layer.name}:{use}:{place}"


def _reads(tensor: Any) -> list[Any]:
    layer, use, _ = tensor._keras_history
    node = layer._inbound_nodes[use]
    return [] if node.is_input else list(node.keras_inputs if hasattr(node, "keras_inputs") else node.input_tensors)


def _scores_behind(tensor: Any) -> Any:
    layer = tensor._keras_history[0]
    is_label = type(layer).__name__ == "Argmax" or str(getattr(layer, "symbol", "")).endswith("argmax")
    return _reads(tensor)[0] if is_label else tensor


def _in_running_order(ends: list[Any]) -> list[Any]:
    ordered: dict[str, Any] = {}
    pending = list(ends)
    while pending:
        waiting = [read for read in _reads(pending[-1]) if _reads(read) and _key(read) not in ordered]
        if waiting:
            pending += waiting
        else:
            tensor = pending.pop()
            ordered[_key(tensor)] = tensor
    return list(ordered.values())


open_runner = KerasRunner
