"""Powers, exponentials, comparisons and choices. A truth value is a float, 0 or 1."""

import functools
import math
from collections.abc import Callable

import numpy as np
from onnx import TensorProto, helper

from exporters.frontends.onnx.algebra import (
    NEARLY_ZERO,
    Value,
    absolute,
    add,
    applied,
    divide,
    finite,
    logarithm,
    multiply,
    negated,
    scaled,
    subtract,
    total,
)
from exporters.frontends.onnx.arranging import arranged, picked, where_it_lies
from exporters.frontends.onnx.call import Call, Converter, UnsupportedError
from exporters.graph import HEIGHT, Node, Window, ops
from exporters.graph.layouts import layout, positions, reshaped

_LONGEST_PRODUCT = 16


def power(base: Value, exponent: Value, name: str = "") -> Node:
    if not isinstance(base, Node):
        return applied(ops.Exp, multiply(exponent, np.log(base)), name)
    if isinstance(exponent, Node) or np.ptp(exponent) or not 0 < abs(np.max(exponent)) <= _LONGEST_PRODUCT:
        return applied(ops.Exp, multiply(logarithm(base), exponent), name)
    degree = float(np.max(exponent))
    if degree < 0:
        return applied(ops.Reciprocal, power(base, -degree), name)
    if degree == 0.5:
        return applied(ops.Sqrt, base, name)
    if degree % 1:
        return applied(ops.Exp, scaled(logarithm(base), degree), name)
    if degree == 1:
        return base
    if degree % 2:
        return multiply(power(base, degree - 1), base, name)
    root = power(base, degree // 2)
    return multiply(root, root, name)


def _softplus(x: Node, name: str = "") -> Node:
    """In a form that cannot overflow."""
    return subtract(applied(ops.Relu, x), applied(ops.Log, applied(ops.Logistic, absolute(x))), name)


def _is_positive(x: Node, name: str = "") -> Node:
    part = applied(ops.Relu, x)
    nearly = divide(part, scaled(part, shift=NEARLY_ZERO))
    return _is_false(
        applied(ops.Relu, scaled(nearly, -2.0, 1.0), name)
    )  # exactly 1, where the quotient may be just under


def _greater(left: Value, right: Value, name: str = "") -> Node:
    return _is_positive(subtract(left, right), name)


def _is_false(truth: Value, name: str = "") -> Node:
    return subtract(1.0, truth, name)


def _cast(call: Call) -> Node:
    x, (given, *like) = call.signal(), (call.dtypes[name] for name in call.proto.input)
    wanted, kind = helper.np_dtype_to_tensor_dtype(like[0]) if like else call.attribute("to"), given.kind
    if wanted in (TensorProto.FLOAT, TensorProto.DOUBLE):
        return x
    if wanted == TensorProto.BOOL:
        return x if kind == "b" else _is_positive(absolute(x), call.name)
    if kind in "biu" and wanted in (TensorProto.INT32, TensorProto.INT64):
        return x
    raise UnsupportedError(f"it rounds the signal to {TensorProto.DataType.Name(wanted).lower()}")


def _where(call: Call) -> Node:
    condition, *choices = call.values
    if isinstance(condition, ops.Const):
        condition = condition.value
    if isinstance(condition, Node):
        shares = (condition, _is_false(condition))
        terms: list[Value] = [
            multiply(share, choice if isinstance(choice, Node) else finite(choice))
            for share, choice in zip(shares, choices, strict=True)
        ]
    else:
        masks = (np.asarray(condition) != 0, np.asarray(condition) == 0)
        terms = [
            multiply(choice, mask) if isinstance(choice, Node) else np.where(mask, choice, 0)
            for mask, choice in zip(masks, choices, strict=True)
        ]
    return total(terms, call.name)


def _larger(left: Value, right: Value, name: str) -> Node:
    if not (isinstance(left, Node) and isinstance(right, Node) and left.shape == right.shape):
        signal, floor = (left, right) if isinstance(left, Node) else (right, left)
        floor = floor if isinstance(floor, Node) else finite(floor)
        return add(applied(ops.Relu, subtract(signal, floor)), floor, name)
    # A pool over the two, one above the other, rounds nothing.
    stored, index = where_it_lies(left)
    rows = (1, 1, stored.size // stored.shape[-1], stored.shape[-1])
    pair = [reshaped(x, rows) for x in (stored, picked(right, arranged(positions(right.shape), stored, index)))]
    return layout(ops.pool(ops.MaxPool, ops.concat(pair, HEIGHT), Window((2, 1)), name), index)


def _extreme(call: Call) -> Node:
    flip = negated if call.proto.op_type == "Min" else lambda value: value
    first, *others = sorted(map(flip, call.values), key=lambda value: not isinstance(value, Node))
    result = flip(functools.reduce(lambda most, value: _larger(most, value, call.name), others, first))
    assert isinstance(result, Node)
    return result


def _of_signal(compute: Callable[[Node, Call], Node]) -> Converter:
    return lambda call: compute(call.signal(), call)


def _of_two(compute: Callable[[Value, Value, str], Node]) -> Converter:
    return lambda call: compute(call.values[0], call.values[1], call.name)


def _celu(x: Node, call: Call) -> Node:
    alpha = call.attribute("alpha", 1.0)
    return scaled(applied(ops.Elu, scaled(x, 1 / alpha), call.name), alpha)


CONVERTERS: dict[str, Converter] = {
    "Div": _of_two(divide),
    "Pow": _of_two(power),
    "Mean": lambda call: scaled(total(call.values, call.name), 1 / len(call.values)),
    "Max": _extreme,
    "Min": _extreme,
    "Exp": _of_signal(lambda x, call: applied(ops.Exp, x, call.name)),
    "Log": _of_signal(lambda x, call: applied(ops.Log, x, call.name)),
    "Sqrt": _of_signal(lambda x, call: applied(ops.Sqrt, x, call.name)),
    "Reciprocal": _of_signal(lambda x, call: applied(ops.Reciprocal, x, call.name)),
    "Sin": _of_signal(lambda x, call: applied(ops.Sin, x, call.name)),
    "Cos": _of_signal(lambda x, call: applied(ops.Sin, scaled(x, shift=math.pi / 2), call.name)),
    "Softplus": _of_signal(lambda x, call: _softplus(x, call.name)),
    "Mish": _of_signal(lambda x, call: multiply(x, applied(ops.Tanh, _softplus(x)), call.name)),
    "Softsign": _of_signal(lambda x, call: divide(x, scaled(absolute(x), shift=1.0), call.name)),
    "Swish": _of_signal(
        lambda x, call: multiply(x, applied(ops.Logistic, scaled(x, call.attribute("alpha", 1.0))), call.name)
    ),
    "Celu": _of_signal(_celu),
    "ThresholdedRelu": _of_signal(lambda x, call: multiply(x, _greater(x, call.attribute("alpha", 1.0)), call.name)),
    "Sign": _of_signal(lambda x, call: divide(x, scaled(absolute(x), shift=NEARLY_ZERO), call.name)),
    "Greater": _of_two(_greater),
    "Less": _of_two(lambda left, right, name: _greater(right, left, name)),
    "GreaterOrEqual": _of_two(lambda left, right, name: _is_false(_greater(right, left), name)),
    "LessOrEqual": _of_two(lambda left, right, name: _is_false(_greater(left, right), name)),
    "Equal": _of_two(lambda left, right, name: _is_false(_is_positive(absolute(subtract(left, right))), name)),
    "Not": _of_signal(lambda x, call: _is_false(x, call.name)),
    "And": _of_two(multiply),
    "Or": _of_two(lambda left, right, name: _is_positive(add(left, right), name)),
    # Attention and nan_to_num guard against values that a finite signal never gives.
    **dict.fromkeys(("IsNaN", "IsInf"), _of_signal(lambda x, _: ops.const(np.zeros(x.shape)))),
    **dict.fromkeys(("Cast", "CastLike"), _cast),
    "Where": _where,
}
