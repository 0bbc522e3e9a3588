"""Runs an ONNX file in ONNX Runtime, without any of the changes that an export makes to it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from exporters.checks.frameworks.base import Encoding, Input, Layer, Runner, Tensors, leading_to
from exporters.frontends.adapting.ends import scores_behind
from exporters.frontends.adapting.quantised import as_pairs, is_quantised
from exporters.frontends.onnx import editing
from tinyml_smolk.models.onnx_model import open_session, read_onnx

_HALF_FLOATS = (TensorProto.FLOAT16, TensorProto.BFLOAT16)


class OnnxRunner(Runner):
    name = "ONNX Runtime"

    def __init__(self, path: Path) -> None:
        self._model = read_onnx(path, checked=False)
        # This copy is never run. It shows the order of the nodes, and the scales of integer ends.
        self._paired = editing.copied(self._model)
        editing.sort_nodes(self._paired)
        self._nodes = list(editing.copied(self._paired).graph.node)
        made, signals = editing.makers(self._paired), editing.varying(self._paired)
        self._scores = {port.name: scores_behind(port.name, made, signals)[0] for port in self._model.graph.output}
        as_pairs(self._paired)
        self._constants = {tensor.name: tensor for tensor in self._model.graph.initializer}
        self._constants |= {node.output[0]: node.attribute[0].t for node in self._nodes if node.op_type == "Constant"}
        self._session = open_session(editing.exposing(self._model, dict.fromkeys(self._scores.values())))
        self.inputs = [self._input(port) for port in editing.signal_inputs(self._model)]
        if is_quantised(self._paired):
            self.precision = "int8"
        elif any(tensor.data_type in _HALF_FLOATS for tensor in self._constants.values()):
            self.precision = "float16"

    def _input(self, port: onnx.ValueInfoProto) -> Input:
        dtype = helper.tensor_dtype_to_np_dtype(port.type.tensor_type.elem_type)
        return Input(port.name, editing.open_shape(port), self._encoding(port.name, dtype))

    def _encoding(self, name: str, dtype: np.dtype) -> Encoding:
        if dtype.kind in "iu":
            for node in self._paired.graph.node:
                if node.op_type in ("QuantizeLinear", "DequantizeLinear") and name in (node.input[0], node.output[0]):
                    settings = (numpy_helper.to_array(self._constants[each]) for each in node.input[1:] if each)
                    return Encoding(dtype, *(setting.item() for setting in settings))
        return Encoding(dtype)

    def _feed(self, arguments: list[np.ndarray]) -> Tensors:
        return {port.name: values for port, values in zip(self.inputs, arguments, strict=True)}

    def _real(self, name: str, values: np.ndarray) -> np.ndarray:
        return self._encoding(name, values.dtype).decode(values)

    def _outputs(self, arguments: list[np.ndarray]) -> Tensors:
        names = [port.name for port in self._session.get_outputs()]
        results = dict(zip(names, self._session.run(names, self._feed(arguments)), strict=True))
        return {name: self._real(scores, np.asarray(results[scores])) for name, scores in self._scores.items()}

    def _layers(self, arguments: list[np.ndarray], outputs: Sequence[str]) -> dict[str, Layer]:
        values = editing.run(editing.exposing(self._model, editing.makers(self._model)), self._feed(arguments))
        layers = {
            name: Layer(node.name or name, self._real(name, values[name]), list(editing.reads(node)))
            for node in self._nodes
            for name in node.output
            if name in values
        }
        return leading_to([self._scores[name] for name in outputs], layers)


open_runner = OnnxRunner
