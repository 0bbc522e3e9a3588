"""Functions applied straight to tensors, as in `x + y`. A file gives only their names, which are looked up here."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from onnx import helper

from exporters.frontends.keras.settings import Settings
from exporters.frontends.keras.use import Translator, Use, dtype_name, is_float
from exporters.frontends.onnx.builder import Value, integers
from exporters.frontends.onnx.call import UnsupportedError

_TYPE_ATTRIBUTES = ("T", "Tidx", "Tshape", "Tdim", "Tperm", "Tpaddings", "Tmultiples", "SrcT", "N")
_ATTRIBUTE_NAMES = {"keep_dims": "keepdims", "squeeze_dims": "axis", "DstT": "dtype"}
_TENSORFLOW_TYPES = {"DT_FLOAT": "float32", "DT_DOUBLE": "float64", "DT_HALF": "float16"}


def _setting(use: Use, *names: str, place: int | None = 1, default: Any = None) -> Any:
    """Find an argument: Keras 3 may keep it in the configuration, and either version in the call."""
    for given in (use.call, use.config):
        for name in names:
            if name in given:
                return given[name]
    return default if place is None else use.call.get(place, default)


def _binary(kind: str) -> Translator:
    return lambda use: use.onnx.op(kind, _setting(use, "x1", place=0), _setting(use, "y", "x2", "b"))


def _unary(kind: str) -> Translator:
    return lambda use: use.onnx.op(kind, use.x)


def _activation(name: str) -> Translator:
    return lambda use: use.activated(use.x, name)


def _reduced_axes(use: Use) -> Any:
    axes = _setting(use, "axis")
    return range(len(use.shape)) if axes is None else axes


def _reduced(use: Use, kind: str, x: Value) -> Value:
    return use.onnx.reduce(f"Reduce{kind}", x, _reduced_axes(use), _setting(use, "keepdims", place=2, default=False))


def _extreme(kind: str) -> Translator:
    def extreme(use: Use) -> Value:
        result, initial = _reduced(use, kind, use.x), _setting(use, "initial", place=None)
        return result if initial is None else use.onnx.op(kind, result, initial)

    return extreme


def _variance(use: Use) -> Value:
    centred = use.onnx.op("Sub", use.x, use.onnx.reduce("ReduceMean", use.x, _reduced_axes(use)))
    return _reduced(use, "Mean", use.onnx.op("Mul", centred, centred))


def _along_one_axis(kind: str) -> Translator:
    def translate(use: Use) -> Value:
        axis = _setting(use, "axis")
        if axis is None and use.keras_version >= 3:
            raise UnsupportedError("its axis is None")
        if kind != "ArgMax":
            return use.onnx.op(kind, use.x, axis=-1 if axis is None else axis)
        use.call.ignore("output_type")
        keep = _setting(use, "keepdims", place=None, default=False)
        return use.onnx.op(kind, use.x, axis=axis or 0, keepdims=int(keep))

    return translate


def _cast(use: Use) -> Value:
    """Cast there and back, so that the layers after it still read floats."""
    name = dtype_name(_setting(use, "dtype"))
    if is_float(name):
        return use.x
    there = use.onnx.op("Cast", use.x, to=helper.np_dtype_to_tensor_dtype(np.dtype(name)))
    return use.onnx.op("Cast", there, to=helper.np_dtype_to_tensor_dtype(np.dtype(np.float32)))


def _clip(use: Use) -> Value:
    low, high = _setting(use, "x_min", "clip_value_min"), _setting(use, "x_max", "clip_value_max", place=2)
    return use.onnx.op("Clip", use.x, float(low), float(high))


def _gelu(use: Use) -> Value:
    return use.onnx.op("Gelu", use.x, approximate="tanh" if _setting(use, "approximate") else "none")


def _with_slope(kind: str, default: float) -> Translator:
    return lambda use: use.onnx.op(kind, use.x, alpha=float(_setting(use, "alpha", "negative_slope", default=default)))


def _reshaping(change: Callable[[np.ndarray, Any], np.ndarray], *names: str) -> Translator:
    def reshape(use: Use) -> Value:
        setting = _setting(use, *names)
        changed = change(np.broadcast_to(0, use.shape), tuple(setting) if isinstance(setting, list) else setting)
        return use.onnx.reshape(use.x, changed.shape)

    return reshape


def _transpose(use: Use) -> Value:
    rank = len(use.shape)
    return use.onnx.transpose(use.x, *(axis % rank for axis in _setting(use, "perm", "axes") or range(rank)[::-1]))


def _swap_axes(use: Use) -> Value:
    order, first, second = list(range(len(use.shape))), use.config["axis1"], use.config["axis2"]
    order[first], order[second] = order[second], order[first]
    return use.onnx.transpose(use.x, *order)


def _flip(use: Use) -> Value:
    x = use.x
    for axis in np.ravel(_reduced_axes(use)).tolist():
        x = use.onnx.take(x, axis, range(use.shape[axis])[::-1])
    return x


def _pad(use: Use) -> Value:
    mode, level = _setting(use, "mode", place=2, default="constant").lower(), _setting(use, "constant_values", place=3)
    if mode not in ("constant", "reflect"):
        raise UnsupportedError(f"its mode is {mode}")
    amounts = np.broadcast_to(_setting(use, "pad_width", "paddings"), (len(use.shape), 2))
    return use.onnx.op("Pad", use.x, integers(amounts).T.ravel(), float(level or 0), mode=mode)


def _concatenate(use: Use) -> Value:
    return use.onnx.op("Concat", *use.inputs, axis=_setting(use, "axis", place=None))


def _stack(use: Use) -> Value:
    axis = _setting(use, "axis", place=None, default=0)
    shape = np.expand_dims(np.broadcast_to(0, use.shape), axis).shape
    return use.onnx.op("Concat", *(use.onnx.reshape(part, shape) for part in use.inputs), axis=axis)


def _index(use: Use) -> Value:
    key = _setting(use, "key", "slice_spec")
    key = tuple(key) if isinstance(key, list) else (key,)
    shape, parts = np.broadcast_to(0, use.shape)[key].shape, [part for part in key if part is not None]
    if ... in parts:
        place = parts.index(...)
        parts[place : place + 1] = [slice(None)] * (len(use.shape) - len(parts) + 1)
    x = use.x
    for axis, part in enumerate(parts):
        x = use.onnx.take(x, axis, np.ravel(np.arange(use.shape[axis])[part]))
    return use.onnx.reshape(x, shape)


def _matrix_product(use: Use) -> Value:
    def turned(x: Value, *keys: str) -> Value:
        switches = [use.call.get(key) for key in keys]
        return use.onnx.swapped(x) if any(switches) else x

    left, right = use.x, _setting(use, "b", "x2")
    return use.onnx.op("MatMul", turned(left, "transpose_a", "adjoint_a"), turned(right, "transpose_b", "adjoint_b"))


def _split(use: Use) -> list[Value]:
    """TensorFlow lists the sizes of the parts, and Keras 3 the places between them."""
    axis = _setting(use, "axis", place=2, default=0)
    parts, length = _setting(use, "num_or_size_splits", "indices_or_sections"), use.shape[axis]
    if not isinstance(parts, list):
        sizes = [length // parts] * parts
    elif "indices_or_sections" in use.config:
        sizes = [len(part) for part in np.split(np.arange(length), parts)]
    else:
        rest = length - sum(size for size in parts if size >= 0)
        sizes = [rest if size < 0 else size for size in parts]
    return [*use.onnx.op_with_outputs("Split", len(sizes), use.x, integers(sizes), axis=axis)]


# By the name in lower case, without any prefix or underscore, so that tf.math.reduce_mean and ops.mean meet.
_BINARY = {"add": "Add", "addv2": "Add", "subtract": "Sub", "sub": "Sub", "multiply": "Mul", "mul": "Mul"}
_BINARY |= {"truediv": "Div", "truedivide": "Div", "divide": "Div", "realdiv": "Div", "pow": "Pow", "power": "Pow"}
_BINARY |= {"maximum": "Max", "minimum": "Min"}
_UNARY = {name.lower(): name for name in ("Abs", "Exp", "Log", "Sqrt", "Sin", "Cos", "Sign", "Reciprocal")}
_UNARY |= {"absolute": "Abs", "negative": "Neg", "neg": "Neg"}
_ACTIVATIONS = ("tanh", "sigmoid", "relu", "relu6", "selu", "silu", "swish", "softplus", "softsign")
_FUNCTIONS: dict[str, Translator] = {
    **{name: _binary(kind) for name, kind in _BINARY.items()},
    **{name: _unary(kind) for name, kind in _UNARY.items()},
    **{name: _activation(name) for name in _ACTIVATIONS},
    **dict.fromkeys(("mean", "average"), lambda use: _reduced(use, "Mean", use.x)),
    **dict.fromkeys(("max", "amax"), _extreme("Max")),
    **dict.fromkeys(("min", "amin"), _extreme("Min")),
    **dict.fromkeys(("var", "variance"), _variance),
    **dict.fromkeys(("cast", "converttotensor"), _cast),
    **dict.fromkeys(("identity", "stopgradient"), lambda use: use.x),
    **dict.fromkeys(("clip", "clipbyvalue"), _clip),
    **dict.fromkeys(("concat", "concatenate"), _concatenate),
    **dict.fromkeys(("flip", "reverse"), _flip),
    "sum": lambda use: _reduced(use, "Sum", use.x),
    "std": lambda use: use.onnx.op("Sqrt", _variance(use)),
    "square": lambda use: use.onnx.op("Mul", use.x, use.x),
    "gelu": _gelu,
    "elu": _with_slope("Elu", 1.0),
    "leakyrelu": _with_slope("LeakyRelu", 0.2),
    "softmax": _along_one_axis("Softmax"),
    "logsoftmax": _along_one_axis("LogSoftmax"),
    "argmax": _along_one_axis("ArgMax"),
    "expanddims": _reshaping(np.expand_dims, "axis"),
    "squeeze": _reshaping(np.squeeze, "axis"),
    "reshape": _reshaping(np.reshape, "shape", "newshape"),
    "transpose": _transpose,
    "swapaxes": _swap_axes,
    "pad": _pad,
    "stack": _stack,
    "getitem": _index,
    "matmul": _matrix_product,
    "split": _split,
}


def translator_for(function: str) -> Translator:
    """Find a Keras 3 operation or a TensorFlow function by its name."""
    plain = function.rpartition(".")[2].removeprefix("reduce_").replace("_", "").lower()
    if plain not in _FUNCTIONS:
        raise UnsupportedError(f"its function {function} is not one that can be translated")
    return _FUNCTIONS[plain]


def _attribute(stated: dict[str, Any]) -> Any:
    """Decode an attribute of a TensorFlow node."""
    ((kind, value),) = stated.items()
    if kind == "list":
        return [int(item) for item in value.get("i", ())] or None
    if kind == "type":
        return _TENSORFLOW_TYPES.get(value, value.removeprefix("DT_").lower())
    return int(value) if kind == "i" else value


def _graph_node(use: Use) -> Value | list[Value]:
    """Early Keras 2 keeps a TensorFlow node, with its constant inputs apart."""
    node, arguments = use.config["node_def"], use.inputs
    for place, value in sorted((int(place), value) for place, value in use.config.get("constants", {}).items()):
        arguments.insert(place, value)
    attributes = {_ATTRIBUTE_NAMES.get(key, key): _attribute(value) for key, value in node.get("attr", {}).items()}
    call = Settings(dict(enumerate(arguments)) | attributes)
    call.ignore(*_TYPE_ATTRIBUTES, "Truncate")  # which only picks how a cast between floats rounds
    result = translator_for(node["op"])(dataclasses.replace(use, config=Settings({}), call=call))
    call.require_all_read()
    return result


def _named(use: Use) -> Value | list[Value]:
    """Later Keras 2 wraps a TensorFlow function in a layer that names it. That layer's dtype is not the function's."""
    return translator_for(use.config["function"])(dataclasses.replace(use, config=Settings({})))


WRAPPERS: dict[str, Translator] = {"TFOpLambda": _named, "SlicingOpLambda": _named, "TensorFlowOpLayer": _graph_node}
