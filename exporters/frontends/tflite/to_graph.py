"""Translates a .tflite straight to a graph, operator for operator.

A user's int8 file keeps its own scales, so that the graph gives the same bytes. A bundle's rewritten.tflite comes back
as the float graph that it was written from. A user's float file needs adapting, and goes through to_onnx.py instead.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from exporters.frontends.onnx.call import UnsupportedError
from exporters.frontends.refusal import Faults
from exporters.frontends.tflite.file import Operator, Tensor, TfliteFile, decode
from exporters.frontends.tflite.int8_means import int8_mean
from exporters.frontends.tflite.moves import PICKING, picks_of, source_place
from exporters.frontends.tflite.recurrent import CUSTOM_CODE, from_record
from exporters.frontends.tflite.schema import FUSED_ACTIVATIONS, pack, schema, unpack
from exporters.frontends.tflite.unread import tracked
from exporters.graph import (
    CHANNELS,
    HEIGHT,
    TIME,
    Graph,
    Node,
    Quantisation,
    Shape,
    Shared,
    Window,
    ops,
    replaced,
    rewrite,
)
from exporters.graph.table import operators_in
from tinyml_smolk.errors import InputError

_ACTIVATION_NAMES: dict[int, Any] = {code: name for name, code in FUSED_ACTIVATIONS.items()}
_CONVERSIONS = ("QUANTIZE", "DEQUANTIZE")
_RANK = 4


def only_output(file: TfliteFile) -> Tensor:
    """Raises `UnsupportedError` unless all the outputs come from one int8 tensor."""
    ends = {_int8_end(file, tensor) for tensor in file.outputs.values()}
    if len(ends) != 1:
        raise UnsupportedError("its outputs are joined into one, which can have only one scale")
    return ends.pop()


def ending_at(file: TfliteFile, output: Tensor) -> bytes | None:
    """The same file, with that tensor as its one output."""
    if file.content is None:
        return None
    model = unpack(file.content)
    if list(model.subgraphs[0].outputs) == [output.index]:
        return file.content
    model.subgraphs[0].outputs, model.signatureDefs = [output.index], None
    return pack(model)


def _int8_end(file: TfliteFile, output: Tensor) -> Tensor:
    """The int8 tensor from which a float, uint8 or ARG_MAX output is made."""
    while output.dtype != "int8" and (maker := file.maker(output)) and maker.kind in (*_CONVERSIONS, "ARG_MAX", "CAST"):
        output = maker.operand()
    return output


def _quantisation(tensor: Tensor) -> Quantisation:
    if tensor.dtype != "int8" or len(tensor.scales) != 1 or not tensor.scales[0]:
        raise UnsupportedError(f"it computes in {tensor.dtype}")
    return Quantisation(float(tensor.scales[0]), int(tensor.zero_points[0]))


def _four_axes(shape: Shape) -> Shape:
    shape = (1,) * (_RANK - len(shape)) + shape
    if math.prod(shape[: 1 - _RANK]) > 1:
        raise UnsupportedError(f"its tensor {shape} has more than three axes after the batch")
    return shape[-_RANK:]


def _shaped(node: Node, shape: Shape) -> Node:
    if isinstance(node, ops.Const):
        return node.but(shape=shape, value=node.value.reshape(shape))
    return node if node.shape == shape else ops.reshape(node, shape)


@dataclass(frozen=True)
class _Step:
    operator: Operator
    nodes: dict[Tensor, Node]
    as_written: bool  # the file is our own float graph, whose tensors already have the axes that they need

    @property
    def name(self) -> str:
        return self.operator.output.name if self.as_written else self.operator.name

    @property
    def options(self) -> Any:
        return self.operator.options

    @property
    def quant(self) -> Quantisation | None:
        return None if self.as_written else _quantisation(self.operator.output)

    @property
    def quant_if_any(self) -> Quantisation | None:
        """A move in float is allowed for now, since the QUANTIZE after it can go before it."""
        return None if self.operator.output.dtype == "float32" else self.quant

    @property
    def activation(self) -> ops.FusedActivation:
        if self.options.fusedActivationFunction not in _ACTIVATION_NAMES:
            raise UnsupportedError("its fused activation is neither ReLU nor ReLU6")
        return _ACTIVATION_NAMES[self.options.fusedActivationFunction]

    def stored(self, place: int = 0) -> Node:
        tensor = self.operator.operand(place)
        if tensor.value is not None:
            quant = None if self.as_written else _quantisation(tensor)
            return ops.Const((), tensor.shape, "", quant, value=tensor.value)
        if tensor not in self.nodes:
            raise UnsupportedError(f"it computes in {tensor.dtype}")
        return self.nodes[tensor]

    def x(self, place: int = 0) -> Node:
        """An operand with the axes that the graph computes on."""
        return _shaped(node := self.stored(place), self.widened(node.shape))

    def widened(self, shape: Shape) -> Shape:
        return shape if self.as_written else _four_axes(shape)

    def make(self, operator: type[Node], *inputs: Node, **fields: Any) -> Node:
        return operator(inputs, self.widened(self.operator.output.shape), self.name, self.quant, **fields)


def read_int8(file: TfliteFile, output: Tensor) -> Graph:
    """Raises `UnsupportedError`, which lists what only a new quantisation could carry over."""
    if len(file.inputs) != 1:
        raise UnsupportedError("its inputs are joined into one, which can have only one scale")
    (given,), operators = file.inputs, file.needed_for([output])
    entry = next((step.output for step in operators if step.kind == "QUANTIZE" and given in step.inputs), given)
    signal = ops.Input((), given.shape, given.name, _quantisation(given if given.dtype == "int8" else entry))
    graph = _translated(operators, {given: signal}, output, as_written=False)
    if not all(node.quant or isinstance(node, ops.Dequantise) for node in graph.nodes):
        raise UnsupportedError("some of its layers are in float")
    return rewrite(graph, _with_own_padding)


def read_rewritten(content: bytes) -> Graph:
    """Reads back the float graph of a bundle's rewritten.tflite, with its layers' names."""
    file = decode(unpack(content))[0]
    inputs: dict[Tensor, Node] = {tensor: ops.Input((), tensor.shape, tensor.name) for tensor in file.inputs}
    try:
        return _translated(file.operators, inputs, file.outputs["0"], as_written=True)
    except UnsupportedError as reason:
        raise InputError(f"The bundle's float graph cannot be read: {reason}.", "Export it again.") from reason


def _translated(operators: list[Operator], inputs: dict[Tensor, Node], output: Tensor, as_written: bool) -> Graph:
    nodes, faults, signal = dict(inputs), Faults(), next(iter(inputs.values()))
    translators = (TRANSLATORS | _ONLY_AS_WRITTEN) if as_written else TRANSLATORS
    for operator in map(tracked, operators):
        try:
            if operator.kind not in translators:
                raise UnsupportedError("the engines have no int8 kernel with the same rounding")
            made = translators[operator.kind](_Step(operator, nodes, as_written))
            operator.require_all_read()
        except (UnsupportedError, ValueError, IndexError, AttributeError, ZeroDivisionError) as reason:
            faults.add(operator.kind, operator.name, str(reason))
            made = [ops.Input((), tensor.shape, "", signal.quant) for tensor in operator.outputs]
        for tensor, node in zip(operator.outputs, made if isinstance(made, list) else [made], strict=True):
            nodes[tensor] = _shaped(node, tensor.shape)
    if faults:
        raise UnsupportedError(faults.listed())
    return Graph(tuple(inputs.values()), nodes[output])


def _with_own_padding(node: Node, _: Shared) -> Node | None:
    """A convolution that pads for itself needs no padded copy of its input."""
    if not (isinstance(node, ops.Conv) and isinstance(pad := node.source, ops.Pad)) or any(pad.pads[0] + pad.pads[-1]):
        return None
    pads = tuple(map(tuple, np.add(node.window.pads, pad.pads[HEIGHT:CHANNELS]).tolist()))
    return None if node.fully_connected else node.but(inputs=pad.inputs, window=node.window.but(pads=pads))


def _filters(step: _Step, source: Node, weights: np.ndarray, window: Window, bias_place: int = 2) -> ops.Conv:
    stored, bias = step.operator.operand(1), step.operator.optional(bias_place)
    weight_type, bias_type = ("float32", "float32") if step.as_written else ("int8", "int32")
    if stored.dtype != weight_type or stored.zero_points.any() or (bias and bias.value is None):
        raise UnsupportedError("its weights are not symmetric int8 constants")
    groups = source.shape[CHANNELS] // weights.shape[CHANNELS]
    if groups not in (1, source.shape[CHANNELS]):
        raise UnsupportedError("it is grouped")
    return ops.Conv(
        (source,),
        ops.slid_shape(source, window, len(weights)),
        step.name,
        step.quant,
        activation=step.activation,
        window=window,
        weights=weights,
        bias=np.resize(bias.value if bias and bias.value is not None else 0, len(weights)).astype(bias_type),
        groups=groups,
        weight_scales=np.resize(stored.scales, len(weights) if stored.quantised else 0),
    )


def _weights(step: _Step) -> np.ndarray:
    weights = step.operator.operand(1).value
    if weights is None:
        raise UnsupportedError("its weights are not constants")
    return weights


def _along_time(step: _Step, window: Window) -> tuple[Node, Window]:
    """A column of samples becomes a row, which is the same bytes and the direction that the kernels are tuned for."""
    source = step.x()
    if source.shape[TIME] == window.kernel[1] == 1 and not step.as_written:
        source = ops.reshape(source, (1, 1, source.shape[HEIGHT], source.shape[CHANNELS]))
        window = Window((1, window.kernel[0]), (1, window.stride[0]), (1, window.dilation[0]))
    return source, window.with_same_pads(source.shape) if step.options.padding == schema.Padding.SAME else window


def _conv(step: _Step) -> Node:
    options, weights = step.options, _weights(step)
    weights = weights.transpose(3, 1, 2, 0) if step.operator.kind == "DEPTHWISE_CONV_2D" else weights
    strides, dilations = (options.strideH, options.strideW), (options.dilationHFactor, options.dilationWFactor)
    source, window = _along_time(step, Window(weights.shape[1:3], strides, dilations))
    return _filters(step, source, weights.reshape(len(weights), *window.kernel, -1), window)


def _dense(step: _Step) -> Node:
    weights, source = _weights(step), step.stored()
    rows = ops.reshape(source, (1, 1, source.size // weights.shape[1], weights.shape[1]))
    # With a scale for each output it rounds as a convolution does, and only that has such scales in the library.
    one_scale = len(step.operator.operand(1).scales) == 1
    return _filters(step, rows, weights[:, None, None, :], Window()).but(fully_connected=one_scale)


def _transposed_conv(step: _Step) -> Node:
    """One filter for each phase of the stride, whose outputs then lie in the right order."""
    source, kernel, shape, options = step.x(2), _weights(step), step.operator.output.shape, step.options
    if source.shape[HEIGHT] == shape[HEIGHT] == kernel.shape[1] == 1:
        length, stride = shape[TIME], options.strideW
    elif source.shape[TIME] == shape[TIME] == kernel.shape[2] == 1:
        length, stride = shape[HEIGHT], options.strideH
    else:
        raise UnsupportedError("it works along two axes")
    outputs, inputs = len(kernel), kernel.shape[CHANNELS]
    source, kernel = ops.reshape(source, (1, 1, source.size // inputs, inputs)), kernel.reshape(outputs, -1, inputs)
    taps, full = math.ceil(kernel.shape[1] / stride), (source.shape[TIME] - 1) * stride + kernel.shape[1]
    spread = np.pad(kernel, ((0, 0), (0, taps * stride - kernel.shape[1]), (0, 0)))
    weights = spread.reshape(outputs, taps, stride, inputs)[:, ::-1].transpose(2, 0, 1, 3).reshape(-1, 1, taps, inputs)
    phases = _filters(step, source, weights, Window((1, taps), pads=((0, 0), (taps - 1, taps))), bias_place=3)
    first = max(0, full - length) // 2
    return ops.crop(ops.reshape(phases, (1, 1, phases.size // outputs, outputs)), TIME, first, first + length)


def _pool(step: _Step) -> Node:
    options, name = step.options, step.name
    stated = Window((options.filterHeight, options.filterWidth), (options.strideH, options.strideW))
    source, window = _along_time(step, stated)

    def pooled(operator: type[ops.Pool], part: Node, kernel: Any) -> Node:
        return ops.pool(operator, part, Window(kernel, window.stride), name).but(
            quant=step.quant_if_any, activation=step.activation
        )

    if step.operator.kind == "MAX_POOL_2D":
        held = ops.hold_edges(ops.hold_edges(source, HEIGHT, window.pads[0]), TIME, window.pads[1])
        return pooled(ops.MaxPool, held, window.kernel)
    # Padding does not count toward an average, so each place at an edge is a smaller pool.
    rows = []
    for top, bottom, height in _stretches(window, 0, source.shape[HEIGHT]):
        band = ops.crop(source, HEIGHT, top, bottom)
        stretches = _stretches(window, 1, source.shape[TIME])
        parts = [pooled(ops.AveragePool, ops.crop(band, TIME, a, b), (height, time)) for a, b, time in stretches]
        rows.append(ops.narrow_concat(parts, TIME))
    return ops.narrow_concat(rows, HEIGHT)


def _stretches(window: Window, axis: int, size: int) -> list[tuple[int, int, int]]:
    """The start, end and kernel of each unpadded pool along one axis."""
    if not window.padded:
        return [(0, size, window.kernel[axis])]
    kernel, starts = window.kernel[axis], np.arange(window.outputs(axis, size)) * window.stride[axis]
    spans = [(max(0, start), min(size, start + kernel)) for start in (starts - window.pads[axis][0]).tolist()]
    stretches = []
    for whole, group in itertools.groupby(spans, lambda span: span[1] - span[0] == kernel):
        run = list(group)
        stretches += [(run[0][0], run[-1][1], kernel)] if whole else [(a, b, b - a) for a, b in run]
    return stretches


def _reduce(step: _Step) -> Node:
    shape, axes, name = step.operator.operand().shape, step.operator.axes(), step.name
    if any(size > 1 and axis not in axes for axis, size in enumerate(shape[: axes[-1]]) if axis > axes[0]):
        raise UnsupportedError("its axes are not neighbours")
    count = math.prod(shape[axes[0] : axes[-1] + 1])
    source = ops.reshape(step.stored(), (1, math.prod(shape[: axes[0]]), count, math.prod(shape[axes[-1] + 1 :])))
    if step.operator.kind == "REDUCE_MAX":
        return ops.pool(ops.MaxPool, source, Window((1, count)), name).but(quant=source.quant)
    quant = _quantisation(step.operator.output)
    return int8_mean(source, (1, count), quant, name, average=step.operator.kind == "MEAN")


def _negated(node: Node) -> Node:
    """Exactly: the levels are mirrored, and the zero point with them."""
    quant = Quantisation(node.scale, -1 - node.zero_point)
    if isinstance(node, ops.Const):
        return node.but(quant=quant, value=~node.value)
    return ops.binary(ops.Mul, node, _whole_number(-1)).but(quant=quant)


def _whole_number(value: int) -> Node:
    return ops.Const((), (1,) * _RANK, "", Quantisation(1.0, 0), value=np.full((1,) * _RANK, value, np.int8))


def _binary(step: _Step) -> Node:
    left, right = step.x(0), _negated(step.x(1)) if step.operator.kind == "SUB" else step.x(1)
    operands = (right, left) if isinstance(left, ops.Const) else (left, right)
    return step.make(ops.Mul if step.operator.kind == "MUL" else ops.Add, *operands, activation=step.activation)


def _extreme(step: _Step) -> Node:
    """The larger is `b + relu(a - b)`, and the smaller `a - relu(a - b)`. At one scale, no step rounds."""
    a, b = sorted((step.x(0), step.x(1)), key=lambda node: isinstance(node, ops.Const))
    if not a.quant == b.quant == step.quant:
        raise UnsupportedError("its operands have different scales")
    excess = ops.binary(ops.Add, a, _negated(b)).but(quant=_from_zero(a), activation="relu")
    return step.make(ops.Add, *((excess, b) if step.operator.kind == "MAXIMUM" else (a, _negated(excess))))


def _prelu(step: _Step) -> Node:
    """Each side of zero is one product, rounded as PRELU rounds it. One of the two is zero, so their sum is exact."""
    x, slopes = step.x(0), step.x(1)
    above = ops.binary(ops.Mul, x, _whole_number(1)).but(quant=step.quant, activation="relu")
    depth = ops.binary(ops.Mul, x, _whole_number(-1)).but(quant=_from_zero(x), activation="relu")
    below = ops.binary(ops.Mul, depth, _negated(slopes)).but(quant=step.quant)
    return step.make(ops.Add, above, below)


def _from_zero(node: Node) -> Quantisation:
    """The node's scale, with all 256 levels for values that are not negative."""
    return Quantisation(node.scale, -128)


def _concat(step: _Step) -> Node:
    shape, stated = step.operator.output.shape, step.options.axis
    parts = [step.stored(place) for place in range(len(step.operator.inputs))]
    shapes = [replaced(shape, stated % len(shape), 1) if step.operator.kind == "PACK" else x.shape for x in parts]
    quant, activates = step.quant_if_any, step.operator.kind != "PACK" and step.activation != "none"
    if (quant and any(part.quant != quant for part in parts)) or activates:
        raise UnsupportedError("its parts have different scales")
    parts = [_shaped(part, step.widened(own)) for part, own in zip(parts, shapes, strict=True)]
    joined = ops.narrow_concat(parts, stated % len(shape) + len(parts[0].shape) - len(shape), step.name)
    return joined if quant or len(parts) == 1 else joined.but(quant=None)


def _picked(step: _Step) -> list[Node]:
    results = []
    for picks in picks_of(step.operator):
        node = step.x(source_place(step.operator))
        for axis, index in zip(reversed(range(len(node.shape))), reversed(picks), strict=False):
            node = ops.take(node, axis, index, step.name)
        results.append(node)
    return results


def _pad(step: _Step) -> Node:
    source, pads = step.x(), [(0, 0)] * _RANK + [*map(tuple, step.operator.setting(1))]
    return ops.pad(source, pads[-len(source.shape) :], step.name if step.as_written else "")


def _transpose(step: _Step) -> Node:
    source, perm = step.stored(), step.operator.setting(1)
    leading = 0 if step.as_written else _RANK - len(perm)
    if leading < 0:
        raise UnsupportedError("it has more than four axes")
    perm = (*range(leading), *(axis + leading for axis in perm))
    return ops.transpose(_shaped(source, (1,) * leading + source.shape), perm, step.name)


def _softmax(step: _Step) -> Node:
    if step.options.beta != 1:
        raise UnsupportedError("it has a temperature")
    return step.make(ops.Softmax, step.x())


def _lookup(operator: type[ops.Lookup]) -> Callable[[_Step], Node]:
    def read(step: _Step) -> Node:
        source, fields = step.x(), {"alpha": step.options.alpha} if operator is ops.LeakyRelu else {}
        if step.as_written or step.operator.output.dtype == "int8":
            return step.make(operator, source, **fields)
        if operator is not ops.Elu and not operator.float_only:
            raise UnsupportedError("it computes in float32")
        return operator((source,), source.shape, step.name)  # the QUANTIZE that follows gives its scale

    return read


def _quantise(step: _Step) -> Node:
    if step.operator.operand().dtype == "float32":
        return _at_scale(step.stored(), _quantisation(step.operator.output))
    return step.stored() if step.stored().quant == step.quant else step.make(ops.Requantise, step.x())


def _at_scale(node: Node, quant: Quantisation) -> Node:
    """The converter leaves ELU, and moves near it, in float. Rounding first and moving afterwards is the same."""
    if node.quant:
        real = ops.Dequantise((node,), node.shape)
        return node if node.quant == quant else ops.Quantise((real,), node.shape, "", quant)
    if isinstance(node, ops.Lookup) and node.source.quant:
        return node.but(quant=quant)
    if not (node.keeps_scale or isinstance(node, ops.Concat)):
        raise UnsupportedError("it follows float layers")
    return node.but(inputs=tuple(_at_scale(source, quant) for source in node.inputs), quant=quant)


def _reciprocal(step: _Step) -> Node:
    if (step.operator.operand().real() != 1).any():
        raise UnsupportedError("it divides something other than 1")
    return step.make(ops.Reciprocal, step.x(1))


def _matmul(step: _Step) -> Node:
    if step.operator.operand(1).value is not None:
        return _dense(step)
    if step.operator.operand(2).real().any():
        raise UnsupportedError("it has a bias")
    return step.make(ops.MatMul, step.x(), _shaped(step.x(1), _four_axes(step.x(1).shape)))


def _recurrent(step: _Step) -> Node:
    operands = [step.stored(place) for place in range(len(step.operator.inputs))]
    return from_record(step.operator.custom_options, operands, step.make(ops.Input))


_Translator = Callable[[_Step], Node | list[Node]]
# Only the export writes these forms, and only in float.
_ONLY_AS_WRITTEN: dict[str, _Translator] = {
    "RESHAPE": lambda step: step.make(ops.Reshape, step.x()),
    "DIV": _reciprocal,
    "FULLY_CONNECTED": _matmul,
    CUSTOM_CODE: _recurrent,
}
TRANSLATORS: dict[str, _Translator] = {
    **{operator.builtin: _lookup(operator) for operator in operators_in(ops.Lookup) if hasattr(operator, "builtin")},
    **dict.fromkeys(("RESHAPE", "SQUEEZE", "EXPAND_DIMS", "DEQUANTIZE"), _Step.stored),
    **dict.fromkeys(("CONV_2D", "DEPTHWISE_CONV_2D"), _conv),
    **dict.fromkeys(("MAX_POOL_2D", "AVERAGE_POOL_2D"), _pool),
    **dict.fromkeys(("MEAN", "SUM", "REDUCE_MAX"), _reduce),
    **dict.fromkeys(("ADD", "SUB", "MUL"), _binary),
    **dict.fromkeys(("CONCATENATION", "PACK"), _concat),
    **dict.fromkeys((*PICKING, "GATHER", "TILE", "RESIZE_NEAREST_NEIGHBOR"), _picked),
    **dict.fromkeys(("MAXIMUM", "MINIMUM"), _extreme),
    "PRELU": _prelu,
    "QUANTIZE": _quantise,
    "FULLY_CONNECTED": _dense,
    "TRANSPOSE_CONV": _transposed_conv,
    "SOFTMAX": _softmax,
    "TRANSPOSE": _transpose,
    "PAD": _pad,
}
