"""Functions applied straight to tensors, as in `x + y`. A file gives only their names, which are looked up here."""

from collections.abc import Callable
from typing import Any

import numpy as np

from exporters.frontends.keras.use import Translator, Use
from exporters.frontends.onnx.builder import Value, integers
from exporters.frontends.onnx.call import UnsupportedError


def _setting(use: Use, *names: str, default: Any = None) -> Any:
    """The second argument: Keras 3 keeps it in the configuration, and Keras 2 in the call."""
    given = use.config | use.keywords
    return next((given[name] for name in names if name in given), (*use.arguments, default)[1])


def _binary(kind: str) -> Translator:
    return lambda use: use.onnx.op(kind, use.arguments[0], _setting(use, "y", "x2", "b"))


def _unary(kind: str) -> Translator:
    return lambda use: use.onnx.op(kind, use.x)


def _reduction(kind: str) -> Translator:
    def reduce(use: Use) -> Value:
        axes = _setting(use, "axis")
        keep = (use.config | use.keywords).get("keepdims", False)
        return use.onnx.reduce(kind, use.x, range(len(use.shape)) if axes is None else axes, keep)

    return reduce


def _reshaping(change: Callable[[np.ndarray, Any], np.ndarray], *names: str) -> Translator:
    def reshape(use: Use) -> Value:
        setting = _setting(use, *names)
        changed = change(np.broadcast_to(0, use.shape), tuple(setting) if isinstance(setting, list) else setting)
        return use.onnx.reshape(use.x, changed.shape)

    return reshape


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
    def turned(x: Value, key: str) -> Value:
        *leading, rows, columns = range(len(use.onnx.shape(x)))
        return use.onnx.transpose(x, *leading, columns, rows) if use.keywords.get(key) else x

    return use.onnx.op("MatMul", turned(use.x, "transpose_a"), turned(_setting(use, "b", "x2"), "transpose_b"))


def _split(use: Use) -> list[Value]:
    axis, parts = use.keywords.get("axis", 0), use.keywords["num_or_size_splits"]
    sizes = parts if isinstance(parts, list) else [use.shape[axis] // parts] * parts
    return [*use.onnx.op_with_outputs("Split", len(sizes), use.x, integers(sizes), axis=axis)]


# By the name in lower case, without any prefix or underscore, so that tf.math.reduce_mean and ops.mean meet.
_BINARY = {"add": "Add", "addv2": "Add", "subtract": "Sub", "sub": "Sub", "multiply": "Mul", "mul": "Mul"}
_BINARY |= {"truediv": "Div", "truedivide": "Div", "divide": "Div", "realdiv": "Div", "pow": "Pow", "power": "Pow"}
_BINARY |= {"maximum": "Max", "minimum": "Min"}
_UNARY = {name.lower(): name for name in ("Abs", "Exp", "Log", "Sqrt", "Tanh", "Sigmoid", "Relu", "Softplus")}
_UNARY |= {"absolute": "Abs", "negative": "Neg"}
_FUNCTIONS: dict[str, Translator] = {
    **{name: _binary(kind) for name, kind in _BINARY.items()},
    **{name: _unary(kind) for name, kind in _UNARY.items()},
    **{name.lower(): _reduction(f"Reduce{name}") for name in ("Mean", "Sum", "Max", "Min")},
    **dict.fromkeys(("cast", "identity", "converttotensor", "stopgradient"), lambda use: use.x),
    "square": lambda use: use.onnx.op("Mul", use.x, use.x),
    "softmax": lambda use: use.onnx.op("Softmax", use.x, axis=_setting(use, "axis") or -1),
    "argmax": lambda use: use.onnx.op("ArgMax", use.x, axis=_setting(use, "axis") or 0, keepdims=0),
    "expanddims": _reshaping(np.expand_dims, "axis"),
    "squeeze": _reshaping(np.squeeze, "axis"),
    "reshape": _reshaping(np.reshape, "shape", "newshape"),
    "transpose": lambda use: use.onnx.transpose(use.x, *_setting(use, "perm", "axes") or range(len(use.shape))[::-1]),
    "concat": lambda use: use.onnx.op("Concat", *use.arguments[0], axis=_setting(use, "axis")),
    "getitem": _index,
    "matmul": _matrix_product,
    "split": _split,
}


def _plain_name(function: str) -> str:
    return function.rpartition(".")[2].removeprefix("reduce_").replace("_", "").lower()


def _named(use: Use) -> Value | list[Value]:
    """Keras 2 wraps a TensorFlow function in a layer that names it."""
    function = use.config.get("function") or use.config["node_def"]["op"]
    if _plain_name(function) not in _FUNCTIONS:
        raise UnsupportedError(f"its function {function} is not one that can be translated")
    if "node_def" in use.config:
        arguments, settings = list(use.inputs), use.config["node_def"].get("attr", {})
        for place, value in sorted((int(place), value) for place, value in use.config.get("constants", {}).items()):
            arguments.insert(place, value)
        keywords = {"keepdims": settings.get("keep_dims", {}).get("b", False)}
        if "squeeze_dims" in settings:
            keywords["axis"] = [int(axis) for axis in settings["squeeze_dims"]["list"]["i"]]
        use = Use(use.onnx, use.kind, {}, use.stored, arguments, keywords, use.keras_version, use.translate)
    return _FUNCTIONS[_plain_name(function)](use)


def translator_for(kind: str) -> Translator | None:
    return _named if kind in ("TFOpLambda", "SlicingOpLambda", "TensorFlowOpLayer") else _FUNCTIONS.get(kind.lower())
