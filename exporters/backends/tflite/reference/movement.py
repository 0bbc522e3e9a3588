"""Operators that move values and change none. The interpreter gives each result the shape that the file states."""

from collections.abc import Callable
from typing import Any

import numpy as np

from exporters.backends.tflite.reference.rounding import Function, nearest
from exporters.frontends.tflite.file import Operator
from exporters.frontends.tflite.schema import schema


def _slice(operator: Operator) -> Function:
    picks = np.ix_(*operator.picks())
    return lambda x, *_: x[picks]


def _pad(operator: Operator) -> Function:
    zero = operator.output.zero_points[0] if operator.output.quantised else 0
    return lambda x, pads: np.pad(x, pads, constant_values=zero)


def _mirror(operator: Operator) -> Function:
    mode: Any = "reflect" if operator.options.mode == schema.MirrorPadMode.REFLECT else "symmetric"
    return lambda x, pads: np.pad(x, pads, mode)


def _split(operator: Operator) -> Function:
    place = int(operator.kind == "SPLIT")  # which takes its axis first
    axis = int(np.ravel(operator.setting(0 if place else 2))[0])
    ends = np.cumsum([tensor.shape[axis] for tensor in operator.outputs])
    return lambda *inputs: np.split(inputs[place], ends[:-1], axis)


def _resize(operator: Operator) -> Function:
    """Positions are worked out in float32, so one that should be whole may fall just short."""

    def picks(before: int, after: int) -> np.ndarray:
        corners = int(operator.options.alignCorners and after > 1)
        places = np.arange(after, dtype=np.float32) + np.float32(0.5 * operator.options.halfPixelCenters)
        places *= np.float32(before - corners) / np.float32(after - corners)
        return np.minimum(nearest(places if operator.options.alignCorners else np.floor(places)), before - 1)

    rows, columns = map(picks, operator.operand().shape[1:3], operator.output.shape[1:3])
    return lambda x, _: x[:, rows][:, :, columns]


def _space_to_batch(operator: Operator) -> Function:
    """Each phase of the blocks becomes a batch. TensorFlow writes a dilated convolution so."""
    pad = _pad(operator)

    def run(x: np.ndarray, block: np.ndarray, pads: np.ndarray) -> np.ndarray:
        padded = pad(x, [(0, 0), *pads, (0, 0)])
        return np.concatenate([padded[_phase(starts, block)] for starts in np.ndindex(*block)])

    return run


def _batch_to_space(x: np.ndarray, block: np.ndarray, crops: np.ndarray) -> np.ndarray:
    sizes, phases = block * x.shape[1:-1], np.split(x, block.prod())
    whole = np.empty((len(phases[0]), *sizes, x.shape[-1]), x.dtype)
    for starts, phase in zip(np.ndindex(*block), phases, strict=True):
        whole[_phase(starts, block)] = phase
    return whole[:, *map(slice, crops[:, 0], sizes - crops[:, 1])]


def _phase(starts: tuple[int, ...], block: np.ndarray) -> tuple[slice, ...]:
    return slice(None), *(slice(start, None, step) for start, step in zip(starts, block, strict=True))


KERNELS: dict[str, Callable[[Operator], Function]] = {
    **dict.fromkeys(("RESHAPE", "SQUEEZE", "EXPAND_DIMS"), lambda _: lambda x, *_: x),
    **dict.fromkeys(("SLICE", "STRIDED_SLICE"), _slice),
    **dict.fromkeys(("SPLIT", "SPLIT_V"), _split),
    "TRANSPOSE": lambda _: np.transpose,
    "PAD": _pad,
    "MIRROR_PAD": _mirror,
    "GATHER": lambda operator: lambda x, index: x.take(index, operator.options.axis),
    "CONCATENATION": lambda operator: lambda *parts: np.concatenate(parts, operator.options.axis),
    "PACK": lambda operator: lambda *parts: np.stack(parts, operator.options.axis),
    "UNPACK": lambda operator: lambda x: list(np.moveaxis(x, operator.options.axis, 0)),
    "FILL": lambda operator: lambda _, value: np.full(operator.output.shape, value),
    "REVERSE_V2": lambda _: lambda x, axes: np.flip(x, tuple(axes.ravel())),
    "RESIZE_NEAREST_NEIGHBOR": _resize,
    "SPACE_TO_BATCH_ND": _space_to_batch,
    "BATCH_TO_SPACE_ND": lambda _: _batch_to_space,
}
