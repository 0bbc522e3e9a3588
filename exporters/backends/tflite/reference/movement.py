"""Operators that move values and change none. The interpreter gives each result the shape that the file states."""

from collections.abc import Callable

import numpy as np

from exporters.backends.tflite.reference.rounding import Function
from exporters.frontends.tflite.file import Operator
from exporters.frontends.tflite.moves import PICKING, picks_of, source_place


def _picked(operator: Operator) -> Function:
    place, grids = source_place(operator), [np.ix_(*picks) for picks in picks_of(operator)]
    return lambda *inputs: [inputs[place][grid] for grid in grids]


def _pad(operator: Operator) -> Function:
    zero = operator.output.zero_points[0] if operator.output.quantised else 0
    return lambda x, pads: np.pad(x, pads, constant_values=zero)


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
    **dict.fromkeys((*PICKING, "RESIZE_NEAREST_NEIGHBOR"), _picked),
    "TRANSPOSE": lambda _: np.transpose,
    "PAD": _pad,
    "GATHER": lambda operator: lambda x, index: x.take(index, operator.options.axis),
    "CONCATENATION": lambda operator: lambda *parts: np.concatenate(parts, operator.options.axis),
    "PACK": lambda operator: lambda *parts: np.stack(parts, operator.options.axis),
    "FILL": lambda operator: lambda _, value: np.full(operator.output.shape, value),
    "SPACE_TO_BATCH_ND": _space_to_batch,
    "BATCH_TO_SPACE_ND": lambda _: _batch_to_space,
}
