"""Works out which positions of its input an operator takes, for those that only pick positions along each axis.

Both translations and the NumPy reference interpreter use this, so the reference's tests against TFLite Micro cover it.
"""

import itertools
from typing import Any

import numpy as np

from exporters.frontends.tflite.file import Operator
from exporters.frontends.tflite.schema import schema
from exporters.graph import replaced

Picks = tuple[np.ndarray, ...]  # for each axis of the input, the positions that an output holds

SPLITS = ("SPLIT", "SPLIT_V", "UNPACK")
PICKING = (*SPLITS, "SLICE", "STRIDED_SLICE", "MIRROR_PAD", "REVERSE_V2")


def source_place(operator: Operator) -> int:
    """Gives the place of the input that is picked from. SPLIT takes its axis first."""
    return 1 if operator.kind == "SPLIT" else 0


def picks_of(operator: Operator) -> list[Picks]:
    """Gives the picks for each output."""
    whole = tuple(np.arange(size) for size in operator.operand(source_place(operator)).shape)
    if operator.kind in SPLITS:
        return _split(operator, whole)
    if operator.kind == "STRIDED_SLICE":
        return [_strided_slice(operator, whole)]
    return [tuple(_along(operator, axis, index) for axis, index in enumerate(whole))]


def _split(operator: Operator, whole: Picks) -> list[Picks]:
    if operator.kind == "UNPACK":
        axis, sizes = operator.options.axis, [1] * len(operator.outputs)
    else:
        axis = np.ravel(operator.setting(0 if operator.kind == "SPLIT" else 2)).item()
        sizes = [tensor.shape[axis] for tensor in operator.outputs]
    spans = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    return [replaced(whole, axis % len(whole), np.arange(*span)) for span in spans]


def _strided_slice(operator: Operator, whole: Picks) -> Picks:
    options, starts, picks = operator.options, operator.setting(1), list(whole)
    entries = [bit for bit in range(len(starts)) if not options.newAxisMask >> bit & 1]
    axis = 0
    for bit in entries:
        if options.ellipsisMask >> bit & 1:
            axis += len(whole) - len(entries) + 1
            continue
        start = None if options.beginMask >> bit & 1 else starts[bit]
        stop = None if options.endMask >> bit & 1 else operator.setting(2)[bit]
        single = options.shrinkAxisMask >> bit & 1
        picks[axis] = picks[axis][[start or 0] if single else slice(start, stop, operator.setting(3)[bit])]
        axis += 1
    return tuple(picks)


def _along(operator: Operator, axis: int, index: np.ndarray) -> np.ndarray:
    options, shape = operator.options, operator.output.shape
    match operator.kind:
        case "SLICE":
            return operator.setting(1)[axis] + np.arange(shape[axis])
        case "MIRROR_PAD":
            mode: Any = "reflect" if options.mode == schema.MirrorPadMode.REFLECT else "symmetric"
            return np.pad(index, operator.setting(1)[axis], mode)
        case "TILE":
            return np.resize(index, shape[axis])
        case "REVERSE_V2" if axis in operator.axes():
            return index[::-1]
        case "GATHER" if axis == options.axis % len(operator.operand().shape):
            return np.ravel(operator.setting(1))
        case "RESIZE_NEAREST_NEIGHBOR" if axis in (1, 2):
            return _nearest(options, len(index), shape[axis])
    return index


def _nearest(options: Any, before: int, after: int) -> np.ndarray:
    """TFLite works out the positions in float32, so one that should be whole may fall just short."""
    corners = int(options.alignCorners and after > 1)
    places = np.arange(after, dtype=np.float32) + np.float32(0.5 * options.halfPixelCenters)
    places *= np.float32(before - corners) / np.float32(after - corners)
    rounded = np.floor(places.astype(np.float64) + (0.5 if options.alignCorners else 0))
    return np.minimum(rounded.astype(np.int64), before - 1)
