"""Writes an ONNX model node by node. Keras and TFLite files are translated with it, so layers are channels last."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from exporters.frontends.onnx.call import UnsupportedError
from exporters.graph import Shape
from tinyml_smolk.errors import first_line

Value = str | np.ndarray | float  # a tensor's name, or a constant

_OPSETS, _IR_VERSION = [helper.make_opsetid("", 20)], 9
_LARGEST_SETTING = 16  # shape inference needs the values of constants up to this size, such as axes and pads


def integers(values: Any) -> np.ndarray:
    return np.array(values, np.int64)


class Builder:
    def __init__(self) -> None:
        self.layer = "input"  # new nodes are named after it
        self._graph = onnx.GraphProto(name="translated")
        self._types: dict[str, onnx.TypeProto] = {}
        self._settings: dict[str, onnx.TensorProto] = {}

    def input(self, name: str, shape: Shape) -> str:
        port = helper.make_tensor_value_info(self._free(name), onnx.TensorProto.FLOAT, shape)
        self._graph.input.append(port)
        self._types[port.name] = port.type
        return port.name

    def shape(self, value: Value) -> Shape:
        if not isinstance(value, str):
            return np.shape(value)
        return tuple(size.dim_value for size in self._types[value].tensor_type.shape.dim)

    def is_label(self, value: Value) -> bool:
        """Only ArgMax gives a tensor of integers here."""
        return isinstance(value, str) and self._types[value].tensor_type.elem_type == onnx.TensorProto.INT64

    def op(self, kind: str, *operands: Value, **attributes: Any) -> str:
        return self.op_with_outputs(kind, 1, *operands, **attributes)[0]

    def op_with_outputs(self, kind: str, count: int, *operands: Value, **attributes: Any) -> list[str]:
        inputs, name = [self._named(operand) for operand in operands], self._free(f"{self.layer}/{kind}")
        outputs = [name, *(f"{name}:{number}" for number in range(1, count))]
        node = helper.make_node(kind, inputs, outputs, name, **attributes)
        schema = onnx.defs.get_schema(kind, _OPSETS[0].version)
        types = {name: self._types[name] for name in inputs if name}
        settings = {name: self._settings[name] for name in inputs if name in self._settings}
        try:
            self._types |= onnx.shape_inference.infer_node_outputs(schema, node, types, settings, None, _OPSETS)
        except (onnx.shape_inference.InferenceError, onnx.checker.ValidationError) as error:
            raise UnsupportedError(f"its shapes do not fit together ({first_line(error)})") from error
        self._graph.node.append(node)
        return outputs

    def model(self, outputs: dict[str, Value]) -> onnx.ModelProto:
        for name, value in outputs.items():
            name = self._free(name)
            self._graph.node.append(helper.make_node("Identity", [source := self._named(value)], [name]))
            self._graph.output.append(helper.make_value_info(name, self._types[source]))
            self._types[name] = self._types[source]
        return helper.make_model(self._graph, opset_imports=_OPSETS, ir_version=_IR_VERSION)

    def _free(self, name: str) -> str:
        return f"{name}_{len(self._types)}" if name in self._types or not name else name

    def _named(self, value: Value) -> str:
        if isinstance(value, str):
            return value
        array = np.asarray(value, None if getattr(value, "dtype", None) == np.int64 else np.float32)
        tensor = numpy_helper.from_array(array, f"constant {len(self._types)}")
        self._graph.initializer.append(tensor)
        self._types[tensor.name] = helper.make_tensor_type_proto(tensor.data_type, array.shape)
        if array.size <= _LARGEST_SETTING:
            self._settings[tensor.name] = tensor
        return tensor.name

    def reshape(self, x: Value, shape: Sequence[int]) -> Value:
        if isinstance(x, np.ndarray):
            return x.reshape(shape)
        return x if self.shape(x) == tuple(shape) else self.op("Reshape", x, integers(shape))

    def transpose(self, x: Value, *perm: int) -> str:
        return self.op("Transpose", x, perm=perm)

    def take(self, x: Value, axis: int, index: Any) -> Value:
        whole = np.array_equal(index, range(self.shape(x)[axis]))
        return x if whole else self.op("Gather", x, integers(index), axis=axis)

    def pad(self, x: Value, pads: Any, mode: str = "constant") -> str:
        return self.op("Pad", x, integers(pads).T.ravel(), mode=mode)

    def reduce(self, kind: str, x: Value, axes: Any, keep: bool = True) -> str:
        return self.op(kind, x, integers(axes).ravel(), keepdims=int(keep))

    def channels_first(self, kind: str, x: Value, *operands: Value, **attributes: Any) -> str:
        """An operator that wants its channels second, on a tensor that has them last."""
        rank = len(self.shape(x))
        result = self.op(kind, self.transpose(x, 0, rank - 1, *range(1, rank - 1)), *operands, **attributes)
        return self.transpose(result, 0, *range(2, rank), 1)

    def conv(
        self, x: Value, kernel: np.ndarray, bias: Value, strides: Sequence[int], dilations: Sequence[int], same: bool
    ) -> str:
        """`kernel` is `(outputs, inputs in a group, *taps)`."""
        spans = [(taps - 1) * step + 1 for taps, step in zip(kernel.shape[2:], dilations, strict=True)]
        pads, groups = self._pads(x, spans, strides, same), self.shape(x)[-1] // kernel.shape[1]
        return self.channels_first(
            "Conv", x, kernel, bias, strides=strides, dilations=dilations, pads=pads, group=groups
        )

    def transposed_conv(self, x: Value, kernel: np.ndarray, bias: Value, strides: Sequence[int], same: bool) -> str:
        """`kernel` is `(inputs, outputs, *taps)`. TensorFlow's SAME gives exactly `stride` outputs for each input."""
        excess = np.array(kernel.shape[2:]) - strides
        cut = np.maximum(excess, 0) * same
        pads, extra = [*(cut // 2).tolist(), *(cut - cut // 2).tolist()], np.maximum(-excess, 0).tolist()
        return self.channels_first("ConvTranspose", x, kernel, bias, strides=strides, pads=pads, output_padding=extra)

    def pool(self, kind: str, x: Value, size: Sequence[int], strides: Sequence[int], same: bool) -> str:
        return self.channels_first(kind, x, kernel_shape=size, strides=strides, pads=self._pads(x, size, strides, same))

    def _pads(self, x: Value, spans: Sequence[int], strides: Sequence[int], same: bool) -> list[int]:
        sizes = zip(self.shape(x)[1:-1], spans, strides, strict=True)
        totals = [max(0, (size - 1) // stride * stride + span - size) * same for size, span, stride in sizes]
        return [total // 2 for total in totals] + [total - total // 2 for total in totals]

    def resize(self, x: Value, sizes: Sequence[int], mode: str, placing: str, rounding: str = "floor") -> str:
        shape = integers([1, self.shape(x)[-1], *sizes])
        return self.channels_first(
            "Resize", x, "", "", shape, mode=mode, coordinate_transformation_mode=placing, nearest_mode=rounding
        )

    def swapped(self, x: Value) -> str:
        """Exchanges the last two axes."""
        *leading, rows, columns = range(len(self.shape(x)))
        return self.transpose(x, *leading, columns, rows)

    def dense(self, x: Value, kernel: np.ndarray, bias: np.ndarray | None) -> str:
        product = self.op("MatMul", x, kernel)
        return product if bias is None else self.op("Add", product, bias)
