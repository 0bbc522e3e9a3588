"""Translates a Keras 2 or Keras 3 file to ONNX, from its JSON and its arrays alone."""

import math
import warnings
from pathlib import Path
from typing import Any

import onnx

from exporters.frontends import limits
from exporters.frontends.keras import functions, layers, sequences
from exporters.frontends.keras.file import Config, KerasFile, read_keras
from exporters.frontends.keras.settings import Settings
from exporters.frontends.keras.use import (
    CODE_REASON,
    MODELS,
    OPERATION,
    Translator,
    Use,
    call_of,
    config_of,
    dtype_name,
    is_float,
    kind_of,
)
from exporters.frontends.keras.wiring import Link, Step, Wiring, wiring_of, with_links
from exporters.frontends.onnx.builder import Builder, Value
from exporters.frontends.onnx.call import UnsupportedError
from exporters.frontends.refusal import Faults, wanted_outputs
from exporters.graph import Shape
from tinyml_smolk.errors import InputError, SmolkWarning, first_line

LAYERS = layers.TRANSLATORS | sequences.TRANSLATORS | functions.WRAPPERS
_CURE = "See the layers in docs/reference/operators.md, or convert the model to a float .tflite and export that."
_MISFITS = (KeyError, IndexError, ValueError, TypeError, AttributeError, StopIteration, ZeroDivisionError)


def keras_to_onnx(path: Path, window: int | None, output: str | None) -> onnx.ModelProto:
    """`window` is the length of an input that takes any. Layers that `output` does not need are not looked at."""
    try:
        return _Translation(read_keras(path)).model(window, output)
    except InputError:
        raise
    except Exception as error:  # zip, HDF5 and JSON each have their own
        raise InputError(
            f"{path} is not a whole Keras model ({first_line(error)}).", "Save it again with model.save()."
        ) from error


class _SkippedError(Exception):
    """A nested model had a fault, which is already listed."""


class _Translation:
    def __init__(self, file: KerasFile) -> None:
        self._file, self._onnx, self._faults, self._uses = file, Builder(), Faults(), 0

    def model(self, window: int | None, output: str | None) -> onnx.ModelProto:
        kind, config = kind_of(self._file.config, self._file.major_version), config_of(self._file.config)
        if kind not in MODELS or "layers" not in config:
            raise InputError(
                f"The model is a class of its own, {self._file.config['class_name']}, whose code is not in the file.",
                "Convert it to a float .tflite, and export that.",
            )
        wiring = wiring_of(kind, config, self._file.weights)
        built = (self._file.config.get("build_config") or {}).get("input_shape")
        inputs = [self._onnx.input(link.layer, _shape(own, built, window)) for link, own in wiring.inputs.items()]
        for own in wiring.inputs.values():
            _warn_of_integers(dtype_name(own.get("dtype")))
        names = {f"{link.layer}_{link.output}" if link.output else link.layer: link for link in wiring.outputs}
        names = wanted_outputs(names, output)
        results = self._run(wiring, inputs, list(names.values()))
        self._faults.refuse(_CURE)
        return self._onnx.model(dict(zip(names, results, strict=True)))

    def _run(self, wiring: Wiring, inputs: list[Any], outputs: list[Link]) -> list[Any]:
        """A result is None if it lies after a fault. Layers there are only checked for being known."""
        values: dict[Link, Value] = dict(zip(wiring.inputs, inputs, strict=True))
        for step in wiring.needed_for(outputs):
            self._uses += 1
            limits.require_within(self._uses, limits.MAX_NODES, "layers")
            kind = kind_of(step.layer, self._file.major_version)
            try:
                self._translator(kind)
                if all(link in values for link in step.reads):
                    self._onnx.layer = step.name
                    arguments, keywords = with_links([step.arguments, step.keywords], values.__getitem__)
                    results = self._translate(self._use(kind, step, call_of(arguments, keywords)))
                    values |= {Link(step.name, step.use, place): value for place, value in enumerate(results)}
            except _SkippedError:
                continue
            except UnsupportedError as reason:
                self._faults.add(kind, step.name, str(reason))
            except _MISFITS as error:
                self._faults.add(kind, step.name, f"its settings or weights do not fit ({first_line(error)})")
        if not self._faults and not all(link in values for link in outputs):
            raise ValueError("an output is made by no layer")
        return [values.get(link) for link in outputs]

    def _use(self, kind: str, step: Step, call: Settings) -> Use:
        config = Settings(config_of(step.layer))
        return Use(self._onnx, kind, config, step.weights, call, self._file.major_version, self._translate)

    def _translate(self, use: Use) -> list[Value]:
        results = self._translator(use.kind)(use)
        use.require_all_read()
        return results if isinstance(results, list) else [results]

    def _translator(self, kind: str) -> Translator:
        if kind in MODELS:
            return self._nested
        if kind.startswith(OPERATION):
            return functions.translator_for(kind)
        if kind in LAYERS:
            return LAYERS[kind]
        is_code = kind == "Lambda" or kind.endswith("of your own") or ">" in kind
        raise UnsupportedError(CODE_REASON if is_code else "it is no layer that can be translated")

    def _nested(self, use: Use) -> list[Value]:
        wiring = wiring_of(use.kind, use.config, use.stored)
        results = self._run(wiring, use.inputs, wiring.outputs)
        if any(result is None for result in results):
            raise _SkippedError
        return results


def _warn_of_integers(dtype: str) -> None:
    if not is_float(dtype):
        message = f"Keras casts the input to {dtype}, and the bundle does not: give it whole numbers, unscaled."
        warnings.warn(message, SmolkWarning, stacklevel=2)


def _shape(config: Config, built: Any, window: int | None) -> Shape:
    stated = config.get("batch_shape") or config.get("batch_input_shape") or built
    if isinstance(stated, dict):
        stated = stated.get("items")
    if not stated:
        raise InputError("The file does not say what shape the model takes.", "Call or build the model, then save it.")
    shape = limits.one_window([1, *stated[1:]], window)
    if min(shape) < 1 or math.prod(shape) > limits.MAX_INPUT_VALUES:
        raise InputError(f"The input is shaped {shape}.", f"Use a window of 2 to {limits.MAX_INPUT_VALUES:,} values.")
    return shape
