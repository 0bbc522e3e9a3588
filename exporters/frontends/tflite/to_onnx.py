"""Translates a .tflite to float ONNX: the way in for a float file, and the float reference of an int8 one."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx

from exporters.frontends.onnx.builder import Builder, Value, integers
from exporters.frontends.onnx.call import UnsupportedError
from exporters.frontends.refusal import Faults
from exporters.frontends.tflite.file import Operator, Tensor, TfliteFile
from exporters.frontends.tflite.loops import LOOP_REASON, recurrent_layer
from exporters.frontends.tflite.moves import PICKING, picks_of, source_place
from exporters.frontends.tflite.schema import schema
from exporters.frontends.tflite.unread import tracked

_FUSED = schema.ActivationFunctionType
_LIMITS = {_FUSED.RELU: (0, math.inf), _FUSED.RELU6: (0, 6), _FUSED.RELU_N1_TO_1: (-1, 1)}
# These have a fixed range, which their int8 scale covers.
_BOUNDED = ("SOFTMAX", "LOGISTIC", "TANH")
# These can leave their input's range, even where their output has the same scale.
_ARITHMETIC = (
    *("CONV_2D", "DEPTHWISE_CONV_2D", "TRANSPOSE_CONV", "FULLY_CONNECTED", "BATCH_MATMUL", "ADD", "ADD_N", "SUB"),
    *("MUL", "DIV", "SUM", "SQUARE", "SQUARED_DIFFERENCE", "ABS", "NEG", "EXP", "LOG", "RSQRT", "PRELU"),
)
_ROUNDED_IN_INTEGERS = ("DIV", "MEAN", "POW")
_CONVERTERS_CELL_CLIP = 10.0  # TensorFlow's converter gives it to every LSTM, though the trained layer has none
_SHORTEST_LENGTH = 1e-6  # L2_NORMALIZATION divides by no less
_LSTM_STATES = (18, 19)  # places among its inputs


@dataclass(frozen=True)
class _Step:
    onnx: Builder
    operator: Operator
    values: dict[Tensor, Value]

    @property
    def options(self) -> Any:
        return self.operator.options

    @property
    def x(self) -> Value:
        return self.value(0)

    @property
    def same(self) -> bool:
        return self.options.padding == schema.Padding.SAME

    @property
    def strides(self) -> list[int]:
        return [self.options.strideH, self.options.strideW]

    def value(self, place: int) -> Value:
        tensor = self.operator.operand(place)
        return self.values[tensor] if tensor in self.values else tensor.real()

    def all_values(self) -> list[Value]:
        return [self.value(place) for place in range(len(self.operator.inputs))]

    def weights(self, place: int) -> np.ndarray:
        value = self.value(place)
        if not isinstance(value, np.ndarray):
            raise UnsupportedError("its weights are not constants")
        return value

    def bias(self, place: int) -> np.ndarray:
        return self.weights(place) if self.operator.optional(place) else np.zeros(self.operator.output.shape[-1])


def to_onnx(file: TfliteFile) -> onnx.ModelProto:
    """Each int8 activation stops where its scale ends, as in the file, though it is not rounded."""
    builder, faults = Builder(), Faults()
    values: dict[Tensor, Value] = {tensor: builder.input(tensor.name, tensor.shape) for tensor in file.inputs}
    needed = file.needed_for(list(file.outputs.values()))
    used = {*file.outputs.values(), *(tensor for operator in needed for tensor in operator.inputs)}
    for operator in map(tracked, needed):
        builder.layer = operator.name
        try:
            made = TRANSLATORS.get(operator.kind, _unknown)(_Step(builder, operator, values))
            if operator.kind in _ROUNDED_IN_INTEGERS and _holds_integers(operator.output):
                raise UnsupportedError("it rounds its result to whole numbers")
            for tensor, value in zip(operator.outputs, made if isinstance(made, list) else [made], strict=True):
                # The file states no true shape for a list of tensors, or for a loop's variable that nothing reads.
                if tensor.dtype == "variant" or (operator.kind == "WHILE" and tensor not in used):
                    values[tensor] = value
                    continue
                if math.prod(builder.shape(value)) != math.prod(tensor.shape):
                    raise UnsupportedError("its output does not have the shape that the file states")
                values[tensor] = _limited(builder, builder.reshape(value, tensor.shape), operator, file)
            operator.require_all_read()
        except (UnsupportedError, ValueError, IndexError, AttributeError) as reason:
            known = isinstance(reason, UnsupportedError)
            faults.add(operator.kind, operator.name, str(reason) if known else "its operands or options are damaged")
            values |= {tensor: builder.input("", tensor.shape) for tensor in operator.outputs}
    faults.refuse()
    return builder.model({name: values.get(tensor, 0.0) for name, tensor in file.outputs.items()})


def _limited(builder: Builder, value: Value, operator: Operator, file: TfliteFile) -> Value:
    """Applies the fused activation and the int8 range.

    The converter drops a ReLU whose work the range does, and quantisation-aware training learns ranges that cut.
    """
    if operator.kind == "UNIDIRECTIONAL_SEQUENCE_LSTM":
        return value
    fused = getattr(operator.options, "fusedActivationFunction", _FUSED.NONE)
    if fused == _FUSED.TANH:
        return builder.op("Tanh", value)
    if fused != _FUSED.NONE and fused not in _LIMITS:
        raise UnsupportedError("its option fusedActivationFunction cannot be translated")
    low, high = _LIMITS.get(fused, (-math.inf, math.inf))
    if isinstance(value, str) and _may_saturate(operator, file):
        least, most = operator.output.limits
        low, high = max(low, least), min(high, most)
    if math.isinf(high):
        return builder.op("Relu", value) if low == 0 else value
    return builder.op("Clip", value, float(low), float(high))


def _may_saturate(operator: Operator, file: TfliteFile) -> bool:
    """Whether the result can lie outside its range. The model's input is left to the export's own calibration."""
    if operator.kind in _BOUNDED or not operator.output.quantised:
        return False
    if operator.kind == "QUANTIZE" and not operator.operand().quantised:
        maker = file.maker(operator.operand())
        return maker is not None and maker.kind not in _BOUNDED
    least, most = operator.output.limits
    ranges = [tensor.limits for tensor in operator.inputs if tensor and tensor.quantised]
    return operator.kind in _ARITHMETIC or any(low < least or high > most for low, high in ranges)


def _holds_integers(tensor: Tensor) -> bool:
    return "int" in tensor.dtype and not tensor.quantised


def _as_truth(step: _Step, value: Value) -> Value:
    return step.onnx.op("Cast", value, to=onnx.TensorProto.BOOL)


def _as_float(step: _Step, truth: Value) -> Value:
    return step.onnx.op("Cast", truth, to=onnx.TensorProto.FLOAT)


def _cast(step: _Step) -> Value:
    """Truth values and whole numbers are held as floats."""
    source, made, x = step.operator.operand(), step.operator.output, step.x
    if isinstance(x, np.ndarray):
        return dataclasses.replace(made, value=x.astype(made.dtype)).real()
    if source.quantised or made.quantised:
        raise UnsupportedError("it takes a quantised tensor's levels for its values")
    if made.dtype == "bool":
        return _as_float(step, _as_truth(step, x))
    if "float" in made.dtype or np.can_cast(source.dtype, made.dtype) or step.onnx.is_label(x):
        return x
    raise UnsupportedError(f"it rounds the signal to {made.dtype}")


def _unknown(step: _Step) -> Value:
    looping = "TensorList" in step.operator.kind
    raise UnsupportedError(LOOP_REASON if looping else "no such operator on the board")


def _conv(step: _Step) -> Value:
    order = (3, 0, 1, 2) if step.operator.kind == "DEPTHWISE_CONV_2D" else (0, 3, 1, 2)
    dilations = [step.options.dilationHFactor, step.options.dilationWFactor]
    return step.onnx.conv(step.x, step.weights(1).transpose(order), step.bias(2), step.strides, dilations, step.same)


def _transposed_conv(step: _Step) -> Value:
    kernel = step.weights(1).transpose(3, 0, 1, 2)
    return step.onnx.transposed_conv(step.value(2), kernel, step.bias(3), step.strides, step.same)


def _dense(step: _Step) -> Value:
    rows = step.operator.output.shape[:-1]
    if isinstance(step.value(1), str):  # attention: the weights are a signal too
        product = step.onnx.op("MatMul", step.x, step.onnx.transpose(step.value(1), 1, 0))
        return step.onnx.op("Add", product, step.bias(2))
    kernel = step.weights(1).T
    return step.onnx.dense(step.onnx.reshape(step.x, (*rows, len(kernel))), kernel, step.bias(2))


def _matrix_product(step: _Step) -> Value:
    left = step.onnx.swapped(step.x) if step.options.adjX else step.x
    right = step.onnx.swapped(step.value(1)) if step.options.adjY else step.value(1)
    return step.onnx.op("MatMul", left, right)


def _pool(kind: str) -> Callable[[_Step], Value]:
    return lambda s: s.onnx.pool(kind, s.x, [s.options.filterHeight, s.options.filterWidth], s.strides, s.same)


def _picked(step: _Step) -> list[Value]:
    results = []
    for picks in picks_of(step.operator):
        value = step.value(source_place(step.operator))
        for axis, index in enumerate(picks):
            value = step.onnx.take(value, axis, index)
        results.append(value)
    return results


def _pack(step: _Step) -> Value:
    axis = step.options.axis
    return step.onnx.op(
        "Concat", *(step.onnx.op("Unsqueeze", x, integers([axis])) for x in step.all_values()), axis=axis
    )


def _resize(step: _Step) -> Value:
    options, nearest = step.options, step.operator.kind == "RESIZE_NEAREST_NEIGHBOR"
    placing = "align_corners" if options.alignCorners else "half_pixel" if options.halfPixelCenters else "asymmetric"
    rounding = "floor" if placing == "asymmetric" else "round_prefer_ceil"
    sizes = step.operator.output.shape[1:3]
    return step.onnx.resize(step.x, sizes, "nearest" if nearest else "linear", placing, rounding)


def _lstm(step: _Step) -> Value:
    """The file orders the gates input, forget, candidate, output; ONNX has input, output, forget, candidate."""
    operator, options, gates = step.operator, step.options, (0, 3, 1, 2)
    extras = any(operator.optional(place) for place in (9, 10, 11, 16, 17, 20, 21, 22, 23))
    if extras or options.fusedActivationFunction != _FUSED.TANH:
        raise UnsupportedError("it must use the standard gates, with no peepholes, projection or layer norm")
    if options.cellClip not in (0, _CONVERTERS_CELL_CLIP):
        raise UnsupportedError(f"its option cellClip, of {options.cellClip:g}, cannot be translated")
    states = [step.values.get(state, state.value) for state in map(operator.operand, _LSTM_STATES)]
    if any(isinstance(state, str) or np.any(state) for state in states):
        raise UnsupportedError("its state must start from zero")
    weights, recurrent, bias = (np.concatenate([step.weights(first + gate) for gate in gates]) for first in (1, 5, 12))
    sequence = step.x if options.timeMajor else step.onnx.transpose(step.x, 1, 0, 2)
    biases = np.concatenate([bias, np.zeros_like(bias)])
    return step.onnx.op("LSTM", sequence, weights[None], recurrent[None], biases[None], hidden_size=len(bias) // 4)


def _stacked(step: _Step) -> Value:
    """Where only the last step is wanted, the list has room for only one."""
    steps = step.onnx.shape(step.x)[0]
    return step.onnx.take(step.x, 0, range(steps - step.operator.output.shape[0], steps))


def _squared_difference(step: _Step) -> Value:
    difference = step.onnx.op("Sub", *step.all_values())
    return step.onnx.op("Mul", difference, difference)


def _select(step: _Step) -> Value:
    """The choice is a constant in attention's masks, and a comparison in a threshold."""
    if isinstance(step.x, str):
        if step.operator.kind == "SELECT" and step.operator.operand().shape != step.operator.output.shape:
            raise UnsupportedError("it chooses whole rows")
        return step.onnx.op("Where", _as_truth(step, step.x), step.value(1), step.value(2))
    chosen = step.weights(0)
    kept, filled = step.onnx.op("Mul", step.value(1), chosen), step.value(2)
    return step.onnx.op("Add", kept, step.onnx.op("Mul", filled, 1 - chosen))


def _direct(kind: str) -> Callable[[_Step], Value]:
    return lambda step: step.onnx.op(kind, *step.all_values())


def _comparison(kind: str) -> Callable[[_Step], Value]:
    return lambda step: _as_float(step, step.onnx.op(kind, *step.all_values()))


def _of_unit_length(step: _Step) -> Value:
    length = step.onnx.reduce("ReduceL2", step.x, [-1])
    return step.onnx.op("Div", step.x, step.onnx.op("Max", length, _SHORTEST_LENGTH))


def _cumulative_sum(step: _Step) -> Value:
    axis, options = integers(step.operator.axes()[0]), step.options
    return step.onnx.op("CumSum", step.x, axis, exclusive=int(options.exclusive), reverse=int(options.reverse))


def _reduce(kind: str) -> Callable[[_Step], Value]:
    return lambda step: step.onnx.reduce(kind, step.x, step.operator.axes(), step.options.keepDims)


def _softmax(step: _Step) -> Value:
    return step.onnx.op("Softmax", step.x if step.options.beta == 1 else step.onnx.op("Mul", step.x, step.options.beta))


_SAME_NAME = "Abs Add Cos Div Elu Exp Log Mul Neg Pow Relu Sign Sin Sqrt Sub Tanh"
_OTHER_NAME = {"LOGISTIC": "Sigmoid", "HARD_SWISH": "HardSwish", "MAXIMUM": "Max", "MINIMUM": "Min", "ADD_N": "Sum"}
_OTHER_NAME |= {"PRELU": "PRelu", "LOG_SOFTMAX": "LogSoftmax"}
_COMPARISONS = {"GREATER": "Greater", "LESS": "Less", "EQUAL": "Equal"}
_COMPARISONS |= {"GREATER_EQUAL": "GreaterOrEqual", "LESS_EQUAL": "LessOrEqual"}
_REDUCTIONS = {"MEAN": "ReduceMean", "SUM": "ReduceSum", "REDUCE_MAX": "ReduceMax", "REDUCE_MIN": "ReduceMin"}
TRANSLATORS: dict[str, Callable[[_Step], Value | list[Value]]] = {
    **{kind.upper(): _direct(kind) for kind in _SAME_NAME.split()},
    **{builtin: _direct(kind) for builtin, kind in _OTHER_NAME.items()},
    **{builtin: _reduce(kind) for builtin, kind in _REDUCTIONS.items()},
    **{builtin: _comparison(kind) for builtin, kind in _COMPARISONS.items()},
    # Every result is given its stated shape afterwards.
    **dict.fromkeys(("RESHAPE", "SQUEEZE", "EXPAND_DIMS", "QUANTIZE", "DEQUANTIZE"), lambda step: step.x),
    "CAST": _cast,
    **dict.fromkeys(("CONV_2D", "DEPTHWISE_CONV_2D"), _conv),
    **dict.fromkeys(PICKING, _picked),
    **dict.fromkeys(("RESIZE_NEAREST_NEIGHBOR", "RESIZE_BILINEAR"), _resize),
    **dict.fromkeys(("SELECT", "SELECT_V2"), _select),
    "TRANSPOSE_CONV": _transposed_conv,
    "FULLY_CONNECTED": _dense,
    "BATCH_MATMUL": _matrix_product,
    "MAX_POOL_2D": _pool("MaxPool"),
    "AVERAGE_POOL_2D": _pool("AveragePool"),
    "UNIDIRECTIONAL_SEQUENCE_LSTM": _lstm,
    "WHILE": lambda s: recurrent_layer(s.onnx, s.operator, s.all_values(), to_onnx),
    "FlexTensorListReserve": lambda _: np.zeros(0),
    "FlexTensorListStack": _stacked,
    "SOFTMAX": _softmax,
    "NOT_EQUAL": lambda s: s.onnx.op("Sub", 1.0, _comparison("Equal")(s)),
    "L2_NORMALIZATION": _of_unit_length,
    "CUMSUM": _cumulative_sum,
    "RELU6": lambda s: s.onnx.op("Clip", s.x, 0.0, 6.0),
    "RELU_N1_TO_1": lambda s: s.onnx.op("Clip", s.x, -1.0, 1.0),
    "RELU_0_TO_1": lambda s: s.onnx.op("Clip", s.x, 0.0, 1.0),
    "LEAKY_RELU": lambda s: s.onnx.op("LeakyRelu", s.x, alpha=s.options.alpha),
    "GELU": lambda s: s.onnx.op("Gelu", s.x, approximate="tanh" if s.options and s.options.approximate else "none"),
    "SQUARE": lambda s: s.onnx.op("Mul", s.x, s.x),
    "SQUARED_DIFFERENCE": _squared_difference,
    "RSQRT": lambda s: s.onnx.op("Reciprocal", s.onnx.op("Sqrt", s.x)),
    "CONCATENATION": lambda s: s.onnx.op("Concat", *s.all_values(), axis=s.options.axis),
    "PACK": _pack,
    "PAD": lambda s: s.onnx.pad(s.x, s.operator.setting(1)),
    "PADV2": lambda s: s.onnx.op("Pad", s.x, s.weights(1).T.ravel(), s.weights(2).reshape(())),
    "TRANSPOSE": lambda s: s.onnx.transpose(s.x, *s.operator.setting(1)),
    "GATHER": lambda s: s.onnx.take(s.x, s.options.axis, s.weights(1).ravel()),
    "TILE": lambda s: s.onnx.op("Tile", s.x, integers(s.operator.output.shape) // s.onnx.shape(s.x)),
    "BROADCAST_TO": lambda s: s.onnx.op("Expand", s.x, integers(s.operator.output.shape)),
    "SHAPE": lambda s: integers(s.operator.operand().shape),
    "FILL": lambda s: np.full(s.operator.output.shape, s.weights(1)),
    "ZEROS_LIKE": lambda s: np.zeros(s.operator.output.shape),
    "ARG_MAX": lambda s: s.onnx.op("ArgMax", s.x, axis=s.operator.axes()[0], keepdims=0),
}
