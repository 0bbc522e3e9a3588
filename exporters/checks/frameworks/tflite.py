"""Runs a .tflite in TensorFlow's own interpreter."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tensorflow as tf

from exporters.checks.frameworks.base import Encoding, Input, Layer, NotRunError, Runner, Tensors, leading_to
from exporters.frontends.tflite.file import Tensor, read_tflite
from exporters.frontends.tflite.schema import operators_used, unpack

_AFTER_A_LABEL = ("CAST", "RESHAPE", "SQUEEZE", "EXPAND_DIMS", "GATHER")


class TfliteRunner(Runner):
    name = "TFLite"

    def __init__(self, path: Path) -> None:
        self._file, content = read_tflite(path), path.read_bytes()
        if "CUSTOM" in operators_used(unpack(content)):
            raise NotRunError("it holds custom or Flex operators, which are not part of TFLite's interpreter")
        self._interpreter = tf.lite.Interpreter(
            model_content=content,
            experimental_op_resolver_type=tf.lite.experimental.OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES,
            experimental_preserve_all_tensors=True,
        )
        self._is_allocated = False
        self._scores = {name: self._scores_behind(tensor) for name, tensor in self._file.outputs.items()}
        self.inputs = [Input(tensor.name, tensor.open_shape, _encoding(tensor)) for tensor in self._file.inputs]
        # With int8 weights alone, the interpreter still rounds each layer's input to 8 bits.
        if any(tensor and tensor.quantised for operator in self._file.operators for tensor in operator.inputs):
            self.precision = "int8"

    def _scores_behind(self, output: Tensor) -> Tensor:
        maker = self._file.maker(output)
        while maker and maker.kind in _AFTER_A_LABEL:
            maker = self._file.maker(maker.operand(1 if maker.kind == "GATHER" else 0))
        return maker.operand() if maker and maker.kind == "ARG_MAX" else output

    def _invoke(self, arguments: list[np.ndarray]) -> None:
        given = list(zip(self._file.inputs, arguments, strict=True))
        if not self._is_allocated:
            for tensor, values in given:
                self._interpreter.resize_tensor_input(tensor.index, values.shape)
            self._interpreter.allocate_tensors()
            self._is_allocated = True
        self._interpreter.reset_all_variables()  # a fused LSTM leaves its state behind, though its layer had none
        for tensor, values in given:
            self._interpreter.set_tensor(tensor.index, values)
        self._interpreter.invoke()

    def _real(self, tensor: Tensor) -> np.ndarray:
        return _encoding(tensor).decode(np.asarray(self._interpreter.get_tensor(tensor.index)))

    def _outputs(self, arguments: list[np.ndarray]) -> Tensors:
        self._invoke(arguments)
        return {name: self._real(tensor) for name, tensor in self._scores.items()}

    def _layers(self, arguments: list[np.ndarray], outputs: Sequence[str]) -> dict[str, Layer]:
        self._invoke(arguments)
        layers = {
            str(tensor.index): Layer(
                f"{operator.name} ({operator.kind})",
                self._real(tensor),
                [str(read.index) for read in operator.inputs if read],
            )
            for operator in self._file.operators
            for tensor in operator.outputs
            if tensor.dtype not in ("variant", "resource")
        }
        return leading_to([str(self._scores[name].index) for name in outputs], layers)


def _encoding(tensor: Tensor) -> Encoding:
    if tensor.quantised:
        return Encoding(tensor.dtype, float(tensor.scales[0]), int(tensor.zero_points[0]))
    return Encoding(tensor.dtype)


open_runner = TfliteRunner
