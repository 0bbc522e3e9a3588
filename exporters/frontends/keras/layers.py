"""Keras's convolutions, pools, norms, activations, merges and reshapes, in ONNX."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable

import numpy as np

from exporters.frontends.keras.use import Translator, Use, call_of
from exporters.frontends.onnx.builder import Value, integers
from exporters.frontends.onnx.call import UnsupportedError
from tinyml_smolk.errors import SmolkWarning

_LEAST_POWER = 1e-12  # keeps a vector of zeros from being divided by zero


def _either_order(translate: Translator) -> Translator:
    """The translators of spatial layers are written for channels last."""

    def wrapped(use: Use) -> Value | list[Value]:
        if use.config.get("data_format") != "channels_first":
            return translate(use)
        turned = use.onnx.transpose(use.x, 0, *range(2, len(use.shape)), 1)
        result = translate(dataclasses.replace(use, call=call_of([turned], {})))
        assert not isinstance(result, list)
        rank = len(use.onnx.shape(result))
        return use.onnx.transpose(result, 0, rank - 1, *range(1, rank - 1))

    return wrapped


def _activated(translate: Translator) -> Translator:
    def wrapped(use: Use) -> Value:
        result = translate(use)
        assert not isinstance(result, list)
        return use.activated(result, use.config.get("activation"))

    return wrapped


def _outputs_first(kernel: np.ndarray) -> np.ndarray:
    return np.moveaxis(kernel, (-1, -2), (0, 1))


def _convolved(use: Use, kernel: np.ndarray, bias: np.ndarray) -> str:
    x, padding, dilations = use.x, use.padding, use.each("dilation_rate")
    if padding == "causal":
        x = use.onnx.pad(x, [(0, 0), ((len(kernel) - 1) * dilations[0], 0), (0, 0)])
    return use.onnx.conv(x, _outputs_first(kernel), bias, use.each("strides"), dilations, padding == "same")


def _conv(use: Use) -> Value:
    return _convolved(use, use.weights[0], use.bias(1, use.weights[0].shape[-1]))


def _depthwise_kernel(use: Use) -> np.ndarray:
    return use.weights[0].reshape(*use.weights[0].shape[:-2], 1, -1)


def _depthwise(use: Use) -> Value:
    kernel = _depthwise_kernel(use)
    return _convolved(use, kernel, use.bias(1, kernel.shape[-1]))


def _separable(use: Use) -> Value:
    kernel, mixing, ones = _depthwise_kernel(use), _outputs_first(use.weights[1]), [1] * (len(use.shape) - 2)
    filtered = _convolved(use, kernel, np.zeros(kernel.shape[-1]))
    return use.onnx.conv(filtered, mixing, use.bias(2, len(mixing)), ones, ones, same=False)


def _transposed_conv(use: Use) -> Value:
    if max(use.each("dilation_rate")) > 1 or use.config.get("output_padding") is not None:
        raise UnsupportedError("it has a dilation or an output padding")
    kernel, same = _outputs_first(use.weights[0]), use.padding == "same"
    return use.onnx.transposed_conv(use.x, kernel, use.bias(1, kernel.shape[1]), use.each("strides"), same)


def _pool(use: Use) -> Value:
    size, same = use.each("pool_size"), use.padding == "same"
    strides = use.each("strides") if use.config.get("strides") else size
    return use.onnx.pool("MaxPool" if "Max" in use.kind else "AveragePool", use.x, size, strides, same)


def _global_pool(use: Use) -> Value:
    kind, axes = "ReduceMax" if "Max" in use.kind else "ReduceMean", range(1, len(use.shape) - 1)
    return use.onnx.reduce(kind, use.x, axes, use.config.get("keepdims", False))


def _edges(use: Use, key: str) -> np.ndarray:
    """Before and after, for each spatial axis."""
    amounts, axes = np.array(use.config[key]), len(use.shape) - 2
    return np.broadcast_to(amounts[:, None] if axes > 1 and amounts.ndim == 1 else amounts, (axes, 2))


def _crop(use: Use) -> Value:
    x = use.x
    for axis, (before, after) in enumerate(_edges(use, "cropping"), 1):
        x = use.onnx.take(x, axis, range(before, use.shape[axis] - after))
    return x


def _upsample(use: Use) -> Value:
    mode = use.config.get("interpolation", "nearest")
    if mode not in ("nearest", "bilinear"):
        raise UnsupportedError(f"it interpolates by {mode}")
    sizes = [size * factor for size, factor in zip(use.shape[1:-1], use.each("size"), strict=True)]
    return use.onnx.resize(
        use.x, sizes, *(("nearest", "asymmetric") if mode == "nearest" else ("linear", "half_pixel"))
    )


def _along(use: Use, values: np.ndarray) -> np.ndarray:
    """Weights for the layer's `axis`, shaped to broadcast."""
    axes = _axes(use)
    return np.reshape(values, [size if axis in axes else 1 for axis, size in enumerate(use.shape)])


def _axes(use: Use) -> list[int]:
    stated = use.config.get("axis", -1)
    return [] if stated is None else sorted(int(axis) % len(use.shape) for axis in np.ravel(stated))


def _gain_and_offset(use: Use) -> list[np.ndarray]:
    stored, size = iter(use.weights), math.prod(use.shape[axis] for axis in _axes(use))
    defaults = {"scale": np.ones(size), "center": np.zeros(size)}
    return [_along(use, next(stored) if use.config.get(key, True) else unset) for key, unset in defaults.items()]


def _affine(use: Use, x: Value, gain: np.ndarray, shift: np.ndarray) -> Value:
    return use.onnx.op("Add", use.onnx.op("Mul", x, gain), shift)


def _batch_norm(use: Use) -> Value:
    use.config.ignore("renorm", "renorm_clipping", "renorm_momentum", "virtual_batch_size")  # all for training
    first = use.config.get("scale", True) + use.config.get("center", True)
    (gain, offset), (mean, variance) = _gain_and_offset(use), (_along(use, x) for x in use.weights[first : first + 2])
    # The statistics stay apart from the gain, since they are evidence of how the model's input was scaled.
    deviation = np.sqrt(variance + use.config.get("epsilon", 1e-3))
    return _affine(use, use.onnx.op("Div", use.onnx.op("Sub", use.x, mean), deviation), gain, offset)


def _standardised(use: Use, x: Value, axes: list[int]) -> Value:
    """Zero mean and unit variance along `axes`."""
    shape, epsilon = use.onnx.shape(x), use.config.get("epsilon", 1e-3)
    order = [*(axis for axis in range(len(shape)) if axis not in axes), *axes]
    ones = np.ones([shape[axis] for axis in axes])
    result = use.onnx.op("LayerNormalization", use.onnx.transpose(x, *order), ones, axis=-len(axes), epsilon=epsilon)
    return use.onnx.transpose(result, *np.argsort(order).tolist())


def _layer_norm(use: Use) -> Value:
    return _affine(use, _standardised(use, use.x, _axes(use)), *_gain_and_offset(use))


def _over_root(use: Use, reduction: str, floor: Callable[[Value], Value]) -> Value:
    """Divide by the root of the squares' sum or mean, once `floor` has kept that above zero."""
    power = use.onnx.reduce(reduction, use.onnx.op("Mul", use.x, use.x), _axes(use))
    return use.onnx.op("Div", use.x, use.onnx.op("Sqrt", floor(power)))


def _rms_norm(use: Use) -> Value:
    unit = _over_root(use, "ReduceMean", lambda power: use.onnx.op("Add", power, use.config["epsilon"]))
    return use.onnx.op("Mul", unit, _along(use, use.weights[0]))


def _unit_norm(use: Use) -> Value:
    return _over_root(use, "ReduceSum", lambda power: use.onnx.op("Add", power, _LEAST_POWER))


def _group_norm(use: Use) -> Value:
    if _axes(use) != [len(use.shape) - 1]:
        raise UnsupportedError("its channels must be last")
    groups = use.shape[-1] if use.config["groups"] == -1 else use.config["groups"]
    grouped = use.onnx.reshape(use.x, (use.shape[0], -1, groups, use.shape[-1] // groups))
    return _affine(use, use.onnx.reshape(_standardised(use, grouped, [1, 3]), use.shape), *_gain_and_offset(use))


def _normalisation(use: Use) -> Value:
    use.config.ignore("mean", "variance")  # a layer that was adapted has them as weights
    given = use.weights[:2] or [use.config["mean"], use.config["variance"]]
    stated, axes = [x["config"]["value"] if isinstance(x, dict) else x for x in given], _axes(use)
    mean, variance = (np.ravel(x) if np.size(x) == 1 or not axes else _along(use, x) for x in stated)
    deviation = np.maximum(np.sqrt(variance), 1e-7)
    return _affine(use, use.x, *((deviation, mean) if use.config.get("invert") else (1 / deviation, -mean / deviation)))


def _relu(use: Use) -> Value:
    slope, ceiling = use.config.get("negative_slope"), use.config.get("max_value")
    if threshold := use.config.get("threshold"):
        if slope:
            raise UnsupportedError("it has both a threshold and a negative_slope")
        x = use.onnx.op("ThresholdedRelu", use.x, alpha=float(threshold))
    else:
        x = use.onnx.op("LeakyRelu", use.x, alpha=float(slope)) if slope else use.onnx.op("Relu", use.x)
    return x if ceiling is None else use.onnx.op("Clip", x, "" if slope else 0.0, float(ceiling))


def _leaky_relu(use: Use) -> Value:
    slope = use.config["negative_slope" if "negative_slope" in use.config else "alpha"]
    return use.onnx.op("LeakyRelu", use.x, alpha=float(slope))


def _flatten(use: Use) -> Value:
    """Keras flattens in channels-last order, whichever order it is given."""
    turns = use.config.get("data_format") == "channels_first" and len(use.shape) > 2
    x = use.onnx.transpose(use.x, 0, *range(2, len(use.shape)), 1) if turns else use.x
    return use.onnx.reshape(x, (use.shape[0], math.prod(use.shape[1:])))


def _merge(kind: str) -> Translator:
    def merge(use: Use) -> Value:
        """A tensor with fewer axes gains more after the batch."""
        shapes = [use.onnx.shape(part) for part in use.inputs]
        rank = max(map(len, shapes))
        widened = [(shape[0], *[1] * (rank - len(shape)), *shape[1:]) for shape in shapes]
        parts = [use.onnx.reshape(part, shape) for part, shape in zip(use.inputs, widened, strict=True)]
        total = functools.reduce(lambda left, right: use.onnx.op(kind, left, right), parts)
        return use.onnx.op("Mul", total, 1 / len(parts)) if use.kind == "Average" else total

    return merge


def _only_in_training(use: Use) -> Value:
    use.config.ignore("rate", "noise_shape", "stddev", "l1", "l2", "data_format")
    return use.x


def _masking(use: Use) -> Value:
    """The model is right as it stands for a window with no masked step, and a sensor gives no other."""
    message = (
        f"Masking is not applied: the bundle differs from Keras on a window in which all the channels of a step "
        f"equal mask_value={use.config.get('mask_value', 0.0)}. Give it whole windows, with no padding."
    )
    warnings.warn(message, SmolkWarning, stacklevel=2)
    return use.x


def _repeat(use: Use) -> Value:
    return use.onnx.op("Tile", use.onnx.reshape(use.x, (use.shape[0], 1, -1)), integers([1, use.config["n"], 1]))


_SPATIAL: dict[str, Translator] = {
    "Conv{}": _activated(_either_order(_conv)),
    "DepthwiseConv{}": _activated(_either_order(_depthwise)),
    "SeparableConv{}": _activated(_either_order(_separable)),
    "Conv{}Transpose": _activated(_either_order(_transposed_conv)),
    **dict.fromkeys(("MaxPooling{}", "AveragePooling{}"), _either_order(_pool)),
    **dict.fromkeys(("GlobalMaxPooling{}", "GlobalAveragePooling{}"), _either_order(_global_pool)),
    "ZeroPadding{}": _either_order(lambda use: use.onnx.pad(use.x, [(0, 0), *_edges(use, "padding"), (0, 0)])),
    "Cropping{}": _either_order(_crop),
    "UpSampling{}": _either_order(_upsample),
    "SpatialDropout{}": _only_in_training,
}
_ONLY_IN_TRAINING = ("Dropout", "AlphaDropout", "GaussianDropout", "GaussianNoise", "ActivityRegularization")
_MERGES = {"Add": "Add", "Average": "Add", "Subtract": "Sub", "Multiply": "Mul", "Maximum": "Max", "Minimum": "Min"}
TRANSLATORS: dict[str, Translator] = {
    **{name.format(axes): translate for name, translate in _SPATIAL.items() for axes in ("1D", "2D")},
    **{name: _merge(kind) for name, kind in _MERGES.items()},
    **dict.fromkeys(_ONLY_IN_TRAINING, _only_in_training),
    "Identity": lambda use: use.x,
    **dict.fromkeys(("BatchNormalization", "BatchNormalizationV1"), _batch_norm),
    "Dense": _activated(lambda use: use.onnx.dense(use.x, use.weights[0], use.bias(1, use.config["units"]))),
    "LayerNormalization": _layer_norm,
    "GroupNormalization": _group_norm,
    "RMSNormalization": _rms_norm,
    "UnitNormalization": _unit_norm,
    "Normalization": _normalisation,
    "Rescaling": lambda use: _affine(use, use.x, *(np.array(use.config[key], float) for key in ("scale", "offset"))),
    "Activation": _activated(lambda use: use.x),
    "ReLU": _relu,
    "ThresholdedReLU": lambda use: use.onnx.op("ThresholdedRelu", use.x, alpha=float(use.config["theta"])),
    "LeakyReLU": _leaky_relu,
    "PReLU": lambda use: use.onnx.op("PRelu", use.x, use.weights[0]),
    "ELU": lambda use: use.onnx.op("Elu", use.x, alpha=float(use.config.get("alpha", 1))),
    "Softmax": lambda use: use.onnx.op("Softmax", use.x, axis=np.array(_axes(use)).item()),
    "Flatten": _flatten,
    "Reshape": lambda use: use.onnx.reshape(use.x, (use.shape[0], *use.config["target_shape"])),
    "Permute": lambda use: use.onnx.transpose(use.x, 0, *use.config["dims"]),
    "RepeatVector": _repeat,
    "Concatenate": lambda use: use.onnx.op("Concat", *use.inputs, axis=use.config.get("axis", -1)),
    "Masking": _masking,
}
