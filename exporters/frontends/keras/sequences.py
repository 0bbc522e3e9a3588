"""Keras's recurrent layers, their wrappers, and attention, in ONNX."""

import math
from typing import Any

import numpy as np

from exporters.frontends.keras.file import Weights
from exporters.frontends.keras.use import Translator, Use, activation_name
from exporters.frontends.onnx.builder import Value
from exporters.frontends.onnx.call import UnsupportedError

# ONNX's operator, and where in Keras's order each of its gates is.
_CELLS = {"LSTM": ("LSTM", (0, 3, 1, 2)), "GRU": ("GRU", (0, 1, 2)), "SimpleRNN": ("RNN", (0,))}
_GATE_FUNCTIONS = {"sigmoid": "Sigmoid", "hard_sigmoid": "HardSigmoid", "tanh": "Tanh", "relu": "Relu"}
_GATE_FUNCTIONS |= {"linear": "Affine"}
_BLOCKED = -1e4  # a score whose share of a softmax is nothing


def _gate_functions(use: Use) -> dict[str, Any]:
    keys = {"LSTM": ("recurrent_activation", "activation", "activation"), "GRU": ("recurrent_activation", "activation")}
    names = [activation_name(use.config[key]) for key in keys.get(use.kind, ("activation",))]
    if unknown := set(names) - set(_GATE_FUNCTIONS):
        raise UnsupportedError(f"its gates use {unknown.pop()}")
    if names == [{"recurrent_activation": "sigmoid"}.get(key, "tanh") for key in keys.get(use.kind, ("",))]:
        return {}
    lines = {"hard_sigmoid": (use.hard_sigmoid_slope, 0.5), "linear": (1.0, 0.0)}
    used = [lines[name] for name in names if name in lines]
    slopes = dict(zip(("activation_alpha", "activation_beta"), zip(*used, strict=True), strict=True)) if used else {}
    return {"activations": [_GATE_FUNCTIONS[name] for name in names]} | slopes


def _first_states(use: Use) -> list[Value]:
    """Keras 2 lists them after the sequence, and Keras 3 passes them by place or by name."""
    given = [*use.inputs[1:], use.call.get("initial_state")]
    return [state for item in given for state in (item if isinstance(item, list) else [item]) if state is not None]


def _recurrent(use: Use, turned: bool = False) -> list[Value]:
    """Keras gives a backward layer's sequence in the order that it was made; `turned` reverses the sequence."""
    config, onnx, (kind, gates) = use.config, use.onnx, _CELLS[use.kind]
    (batch, steps, _), units, backwards = use.shape, config["units"], config.get("go_backwards", False)

    def reordered(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, len(gates), units)[:, gates].reshape(-1, len(gates) * units)

    biases = np.zeros((2, len(gates) * units))
    stated = reordered(use.bias(2, biases.shape[1]))
    biases[: len(stated)] = stated
    settings = _gate_functions(use) | {"direction": "reverse" if backwards else "forward", "hidden_size": units}
    settings |= {"linear_before_reset": int(config.get("reset_after", False))} if kind == "GRU" else {}
    operands: list[Value] = [*(reordered(kernel).T[None] for kernel in use.weights[:2]), biases.reshape(1, -1)]
    if first_states := _first_states(use):
        operands += ["", *(onnx.reshape(state, (1, batch, units)) for state in first_states)]
    count = 3 if kind == "LSTM" and config.get("return_state") else 2
    history, *ends = onnx.op_with_outputs(kind, count, onnx.transpose(use.x, 1, 0, 2), *operands, **settings)
    states = [onnx.reshape(end, (batch, units)) for end in ends]
    result = states[0]
    if config.get("return_sequences"):
        result = onnx.transpose(onnx.reshape(history, (steps, batch, units)), 1, 0, 2)
        result = onnx.take(result, 1, range(steps)[::-1]) if backwards != turned else result
    return [result, *states] if config.get("return_state") else [result]


def _bidirectional(use: Use) -> list[Value]:
    forward, arrays = use.config["layer"], list(use.stored.arrays.items())
    backward = use.config.get("backward_layer") or forward | {"config": forward["config"] | {"go_backwards": True}}
    halves = (arrays[: len(arrays) // 2], arrays[len(arrays) // 2 :])
    starts = _first_states(use)
    first_states = (starts[: len(starts) // 2], starts[len(starts) // 2 :])
    sides = [
        use.wrapped(layer, [use.x, *own], Weights(dict(half), False))
        for layer, own, half in zip((forward, backward), first_states, halves, strict=True)
    ]
    if any(side.kind not in _CELLS for side in sides):
        raise UnsupportedError("it must wrap an LSTM, a GRU or a SimpleRNN")
    first, *states = _recurrent(sides[0])
    second, *others = _recurrent(sides[1], turned=True)
    for side in sides:
        side.require_all_read()
    mode = use.config.get("merge_mode", "concat")
    if mode is None:
        return [first, second, *states, *others]
    if mode == "concat":
        return [use.onnx.op("Concat", first, second, axis=-1), *states, *others]
    merged = use.onnx.op("Mul" if mode == "mul" else "Add", first, second)
    return [use.onnx.op("Mul", merged, 0.5) if mode == "ave" else merged, *states, *others]


def _time_distributed(use: Use) -> Value:
    """The steps become a batch, unless the layer treats every position alike as it is."""
    (batch, steps, *rest), layer = use.shape, use.config["layer"]
    if layer["class_name"] in ("Dense", "Activation", "Dropout"):
        return use.translate(use.wrapped(layer, [use.x], use.stored))[0]
    (result,) = use.translate(use.wrapped(layer, [use.onnx.reshape(use.x, (batch * steps, *rest))], use.stored))
    return use.onnx.reshape(result, (batch, steps, *use.onnx.shape(result)[1:]))


def _attended(use: Use, scores: Value, values: Value) -> list[Value]:
    use.call.ignore("return_attention_scores")  # they are always the second result
    causal = [use.call.get("use_causal_mask"), use.config.get("causal")]
    if any(causal):
        scores = use.onnx.op("Add", scores, np.triu(np.full(use.onnx.shape(scores)[-2:], _BLOCKED), 1))
    shares = use.onnx.op("Softmax", scores)
    return [use.onnx.op("MatMul", shares, values), shares]


def _query_value_key(use: Use) -> list[Value]:
    query, value, key = (
        use.call.get(name) or use.call.get(place) for place, name in enumerate(("query", "value", "key"))
    )
    if query is None or value is None:
        raise UnsupportedError("it lacks a query or a value")
    return [query, value, key or value]


def _multi_head_attention(use: Use) -> list[Value]:
    onnx, (query, value, key), has_bias = use.onnx, _query_value_key(use), use.config.get("use_bias", True)
    axes = np.ravel(use.config.get("attention_axes") or 1).tolist()
    if len(onnx.shape(query)) != 3 or axes not in ([1], [-2]) or len(use.weights) != 4 * (1 + has_bias):
        raise UnsupportedError("its attention_axes must be time alone, with no use_gate")
    use.config.ignore("query_shape", "key_shape", "value_shape")  # Keras 2 notes the shapes that it was built for
    if np.size(use.config.get("output_shape") or 1) > 1:
        raise UnsupportedError("its output_shape has several axes")
    kernels = use.weights[:: 1 + has_bias]
    biases = [bias.ravel() for bias in use.weights[1::2]] if has_bias else [None] * 4

    def heads(x: Value, place: int, *order: int) -> Value:
        projected = onnx.dense(x, kernels[place].reshape(len(kernels[place]), -1), biases[place])
        return onnx.transpose(onnx.reshape(projected, (*onnx.shape(x)[:2], *kernels[place].shape[1:])), *order)

    scaled = onnx.op("Mul", heads(query, 0, 0, 2, 1, 3), 1 / math.sqrt(kernels[0].shape[-1]))
    mixed, shares = _attended(use, onnx.op("MatMul", scaled, heads(key, 1, 0, 2, 3, 1)), heads(value, 2, 0, 2, 1, 3))
    joined = onnx.reshape(onnx.transpose(mixed, 0, 2, 1, 3), (*onnx.shape(query)[:2], -1))
    return [onnx.dense(joined, kernels[3].reshape(-1, kernels[3].shape[-1]), biases[3]), shares]


def _attention(use: Use) -> list[Value]:
    if use.config.get("score_mode", "dot") != "dot":
        raise UnsupportedError("its score_mode must be dot")
    query, value, key = _query_value_key(use)
    scores = use.onnx.op("MatMul", query, use.onnx.transpose(key, 0, 2, 1))
    return _attended(use, use.onnx.op("Mul", scores, use.weights[0]) if use.config.get("use_scale") else scores, value)


def _additive_attention(use: Use) -> list[Value]:
    onnx, (query, value, key) = use.onnx, _query_value_key(use)
    batch, _, width = onnx.shape(query)
    pairs = onnx.op("Add", onnx.reshape(query, (batch, -1, 1, width)), onnx.reshape(key, (batch, 1, -1, width)))
    gains = use.weights[0] if use.config.get("use_scale", True) else np.ones(width)
    scores = onnx.dense(onnx.op("Tanh", pairs), gains.reshape(width, 1), None)
    return _attended(use, onnx.reshape(scores, onnx.shape(pairs)[:3]), value)


def _dot(use: Use) -> Value:
    if use.config.get("normalize"):
        raise UnsupportedError("it has normalize=True")
    matrices = []
    for x, axis, summed_at in zip(use.inputs, np.resize(use.config["axes"], 2).tolist(), (2, 1), strict=True):
        shape = use.onnx.shape(x)
        x = use.onnx.reshape(x, (*shape, 1)[:3])
        matrices.append(x if axis % len(shape) == summed_at else use.onnx.transpose(x, 0, 2, 1))
    product = use.onnx.op("MatMul", *matrices)
    has_vector = any(len(use.onnx.shape(x)) == 2 for x in use.inputs)
    return use.onnx.reshape(product, (use.shape[0], -1)) if has_vector else product


TRANSLATORS: dict[str, Translator] = {
    **dict.fromkeys(_CELLS, _recurrent),
    "Bidirectional": _bidirectional,
    "TimeDistributed": _time_distributed,
    "MultiHeadAttention": _multi_head_attention,
    "Attention": _attention,
    "AdditiveAttention": _additive_attention,
    "Dot": _dot,
}
