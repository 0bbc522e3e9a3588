"""Between windows as `(..., channels, time)` and the order in which a model's input holds their values."""

import math

import numpy as np

from tinyml_smolk.spec import SignalSpec


def in_model_order(windows: np.ndarray, interleave: int) -> np.ndarray:
    """The result's values are in the input's order, so it needs only a reshape to the input's shape."""
    if interleave == 1:
        return windows
    groups = windows.reshape(*windows.shape[:-2], -1, interleave, windows.shape[-1])
    return np.ascontiguousarray(groups.swapaxes(-1, -2))


def by_channel(inputs: np.ndarray, spec: SignalSpec) -> np.ndarray:
    """`(count, channels, window)`, from a stack of whole inputs."""
    groups = inputs.reshape(len(inputs), -1, spec.window, spec.interleave)
    return groups.swapaxes(-1, -2).reshape(len(inputs), -1, spec.window)


def as_windows(stored: np.ndarray, spec: SignalSpec) -> np.ndarray | None:
    """A stack in the model's own layout, or as `(count, channels, window)`. Where both fit, it is the model's own."""
    sizes = [size for size in stored.shape[1:] if size > 1]
    if not stored.size or math.prod(sizes) != len(spec.channels) * spec.window:
        return None
    if spec.tensor_shape:
        own = sizes == [size for size in spec.tensor_shape if size > 1]
    else:
        own = any(size == spec.window and math.prod(sizes[i + 1 :]) == spec.interleave for i, size in enumerate(sizes))
    if own or len(sizes) == 1:
        return by_channel(stored, spec)
    return stored.reshape(len(stored), -1, spec.window) if sizes == [len(spec.channels), spec.window] else None


def shapes_taken(spec: SignalSpec) -> str:
    channels = len(spec.channels)
    if spec.tensor_shape:
        sizes = spec.tensor_shape[spec.tensor_shape[0] == 1 :]
        return f"(windows, {', '.join(map(str, sizes))})"
    usual = f"(windows, {channels}, {spec.window})"
    own = (channels // spec.interleave, spec.window, spec.interleave)[channels == spec.interleave :]
    return usual if spec.interleave == 1 else f"(windows, {', '.join(map(str, own))}) or {usual}"
