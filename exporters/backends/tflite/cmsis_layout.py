"""Rearranges int8 convolutions to suit CMSIS-NN, changing no output byte: the added weights are all zero.

CMSIS-NN copies its input one tap at a time, which with one channel means one byte at a time. Folding time into
channels makes each copy longer, and computing several neighbouring outputs as channels shares it among them.
Where GATHER can lay the patches out beforehand, what is left is a 1x1 convolution, its fastest kernel.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from exporters.backends.memory import round_up
from exporters.backends.tflite.writer import needs_pad_operator
from exporters.graph import CHANNELS, HEIGHT, TIME, Graph, Node, Shape, Window, ops

Fold = Callable[[Node, int], Node]

# Estimated cycles in the pinned library under the Arduino core's flags. They only rank the choices.
_TAP_COPY, _VALUE_COPY, _PAD_VALUE, _RESHAPE_VALUE, _GATHER_RUN = 45, 4, 75, 6, 50
_MAC, _LONE_MAC = 3.8, 4.5  # filters go in pairs, and an odd one alone
_POINTWISE_MAC, _POINTWISE_SPARE_MAC, _POINTWISE_LONE_MAC = 2.35, 5.5, 19
_POINTWISE_STEP = 16  # channels that its fast loop takes at a time
_MAX_GATHER_RUNS, _MAX_PICKED_STEPS = 8_192, 512  # a GATHER's index takes four bytes of flash for each
_MAX_OUTPUT_CHANNELS = 128  # the library keeps 8 bytes of arena for each output channel of each tile
_MAX_WEIGHT_BYTES = 32_768
_MAX_SCRATCH_BYTES = 8_192
# All readers of a large tensor fold it alike, so that one copy serves them.
_MAX_OWN_FOLD_BYTES = 16_384
_COMMON_FOLD = 8


def for_cmsis(graph: Graph) -> Graph:
    folds: dict[tuple[Node, Shape], Node] = {}

    def fold(source: Node, samples: int) -> Node:
        """RESHAPE copies, so convolutions that fold the same tensor alike share one."""
        _, height, time, channels = source.shape
        folded = ops.reshape(source, (1, height, time // samples, samples * channels))
        return folds.setdefault((folded.source, folded.shape), folded) if isinstance(folded, ops.Reshape) else folded

    def change(_: Node, node: Node) -> Node | None:
        if isinstance(node, ops.Reshape):
            return ops.reshape(node.source, node.shape, node.name)
        if isinstance(node, ops.Slice):
            return _as_gather(node)
        if not isinstance(node, ops.Conv) or node.bits != 8 or node.fully_connected:
            return None
        if node.groups > 1:
            return _without_scratch(node)
        changed = _paired_sum(node) or _row_mix(node, fold) or _polyphase(node, fold)
        return changed and ops.reshape(changed, node.shape, node.name)

    return graph.map(change)


def _as_gather(node: Node) -> Node | None:
    """STRIDED_SLICE moves one value at a time, and GATHER a time step."""
    source, index = node, np.arange(node.shape[TIME])
    while (picks := _picked_steps(source)) is not None:
        source, index = source.source, picks[index]
    if source is node or len(index) > _MAX_PICKED_STEPS:
        return None
    return node.recast(ops.Gather, inputs=(source,), axis=TIME, index=index.astype(np.int32))


def _picked_steps(node: Node) -> np.ndarray | None:
    """The time steps that `node` takes from its source, if it does nothing else."""
    if isinstance(node, ops.Gather) and node.axis == TIME:
        return node.index
    if not isinstance(node, ops.Slice) or len(node.shape) != 4:
        return None
    only_time = np.array_equal(*np.delete([node.shape, node.source.shape], TIME, 1))
    return np.arange(node.source.shape[TIME])[node.slices[TIME]] if only_time else None


def _paired_sum(node: ops.Conv) -> Node | None:
    """The 1x1 kernel has no SIMD path for a lone filter, so it runs faster with that filter twice."""
    if not ops.is_pointwise_conv(node) or len(node.weights) != 1 or node.weights.size < 2 * _POINTWISE_STEP:
        return None
    twice = _repeated(node, node.source, node.weights.repeat(2, 0), node.window).but(name="")
    return ops.gather(twice, CHANNELS, np.zeros(1), node.name)


def _without_scratch(node: ops.Conv) -> Node | None:
    """A dilation over one row changes nothing, but selects the kernel that needs no copy of its input."""
    if 2 * node.weights.size <= _MAX_SCRATCH_BYTES or node.window.kernel[0] > 1:
        return None
    return node.but(window=node.window.but(dilation=(2, node.window.dilation[1])))


def _repeated(node: ops.Conv, source: Node, weights: np.ndarray, window: Window, groups: int = 1) -> ops.Conv:
    copies = len(weights) // len(node.weights)
    return node.but(
        inputs=(source,),
        shape=ops.slid_shape(source, window, len(weights)),
        weights=weights,
        bias=np.tile(node.bias, copies),
        weight_scales=np.tile(node.weight_scales, copies),
        window=window,
        groups=groups,
    )


def _row_mix(node: ops.Conv, fold: Fold) -> Node | None:
    """A weighted sum of rows becomes a depthwise convolution over folded time."""
    _, height, time, channels = node.source.shape
    if (channels, len(node.weights), time % _COMMON_FOLD) != (1, 1, 0) or node.window != Window((height, 1)):
        return None
    if height == 1:
        return None
    weights = node.weights.repeat(_COMMON_FOLD, 0)
    return _repeated(node, fold(node.source, _COMMON_FOLD), weights, node.window, _COMMON_FOLD)


@dataclass(frozen=True)
class _Phases:
    fold: int  # samples that become channels
    outputs: int  # neighbouring outputs computed at once
    taps: int  # the kernel's length once time is folded into channels
    lead: int  # zero weights before the first output's kernel
    window: Window
    pads: tuple[int, int]  # zeros that a PAD operator adds before time is folded
    gathered: bool = False


def _polyphase(node: ops.Conv, folded: Fold) -> Node | None:
    window, channels = node.window, node.source.shape[CHANNELS]
    if (
        window.kernel[0] > 1
        or window.dilation != (1, 1)
        or any(window.pads[0])
        or channels >= 8
        or ops.is_pointwise_conv(node)
    ):
        return None
    unchanged = _Phases(1, 1, window.kernel[1], 0, window, window.pads[1] if needs_pad_operator(node) else (0, 0))
    choices = [
        choice
        for outputs in range(1, min(16, _MAX_OUTPUT_CHANNELS // len(node.weights)) + 1)
        if node.shape[TIME] % outputs == 0
        for fold in range(1, outputs * window.stride[1] + 1)
        if outputs * window.stride[1] % fold == 0 and (fold == _COMMON_FOLD or node.source.size <= _MAX_OWN_FOLD_BYTES)
        for choice in _choices(node, fold, outputs)
        if outputs * len(node.weights) * choice.taps * fold * channels <= _MAX_WEIGHT_BYTES
    ]
    best = min([unchanged, *choices], key=lambda choice: _cycles(node, choice))
    if best is unchanged:
        return None
    spread = np.zeros((best.outputs, len(node.weights), best.taps * best.fold, channels), np.int8)
    for phase in range(best.outputs):
        start = best.lead + phase * window.stride[1]
        spread[phase, :, start : start + window.kernel[1]] = node.weights[:, 0]
    source = folded(ops.pad(node.source, ((0, 0), (0, 0), best.pads, (0, 0))), best.fold)
    if not best.gathered:
        return _repeated(node, source, spread.reshape(-1, 1, best.taps, best.fold * channels), best.window)
    starts = best.window.stride[1] * np.arange(node.shape[TIME] // best.outputs)
    index = np.minimum(
        starts[:, None] + np.arange(best.taps), source.shape[TIME] - 1
    ).ravel()  # past the end, weights are 0
    runs = ops.gather(source, TIME, index)
    return _repeated(
        node, folded(runs, best.taps), spread.reshape(-1, 1, 1, best.taps * best.fold * channels), Window()
    )


def _choices(node: ops.Conv, fold: int, outputs: int) -> Iterator[_Phases]:
    padded = _with_pad_operator(node, fold, outputs)
    yield from filter(None, (_with_same_padding(node, fold, outputs), padded))
    if padded is None or node.window.stride[0] > 1:
        return
    depth, positions = fold * node.source.shape[CHANNELS], node.shape[TIME] // outputs
    for taps in (padded.taps, math.ceil(round_up(padded.taps * depth, _POINTWISE_STEP) / depth)):
        # Patches no larger than the output add nothing to the arena.
        small = taps * depth * positions * node.shape[HEIGHT] <= max(node.size, _MAX_SCRATCH_BYTES)
        if small and taps * positions <= _MAX_GATHER_RUNS:
            yield dataclasses.replace(padded, taps=taps, gathered=True)


def _span(node: ops.Conv, outputs: int) -> int:
    return node.window.kernel[1] + (outputs - 1) * node.window.stride[1]


def _folded_window(node: ops.Conv, fold: int, outputs: int, taps: int) -> Window:
    return Window((1, taps), (node.window.stride[0], outputs * node.window.stride[1] // fold))


def _with_same_padding(node: ops.Conv, fold: int, outputs: int) -> _Phases | None:
    """Lengthen the kernel until SAME padding covers the original's, which saves a PAD."""
    time, before = node.source.shape[TIME], node.window.pads[1][0]
    if time % fold or node.window.stride[0] > 1:
        return None
    shortest = math.ceil(_span(node, outputs) / fold)
    for taps in range(shortest, shortest + 4):
        window = _folded_window(node, fold, outputs, taps)
        window = window.but(pads=((0, 0), window.same_pads(1, time // fold)))
        lead = window.pads[1][0] * fold - before
        covers = lead >= 0 and lead + _span(node, outputs) <= taps * fold
        if covers and window.outputs(1, time // fold) * outputs == node.shape[TIME]:
            return _Phases(fold, outputs, taps, lead, window, (0, 0))
    return None


def _with_pad_operator(node: ops.Conv, fold: int, outputs: int) -> _Phases | None:
    taps, before = math.ceil(_span(node, outputs) / fold), node.window.pads[1][0]
    read = (node.shape[TIME] - outputs) * node.window.stride[1] + taps * fold
    after = read - before - node.source.shape[TIME]
    if after < 0:
        return None
    return _Phases(fold, outputs, taps, 0, _folded_window(node, fold, outputs, taps), (before, after))


def _cycles(node: ops.Conv, choice: _Phases) -> float:
    depth, filters = choice.fold * node.source.shape[CHANNELS], choice.outputs * len(node.weights)
    paired, lone, length = filters - filters % 2, filters % 2, choice.taps * depth
    if choice.gathered:
        spare = length % _POINTWISE_STEP
        each = paired * ((length - spare) * _POINTWISE_MAC + spare * _POINTWISE_SPARE_MAC)
        each += choice.taps * _GATHER_RUN + length * (_RESHAPE_VALUE + lone * _POINTWISE_LONE_MAC)
    else:
        each = choice.taps * _TAP_COPY + length * (_VALUE_COPY + paired * _MAC + lone * _LONE_MAC)
    moving = _RESHAPE_VALUE * (node.source.size + node.size) if choice.fold > 1 else 0
    padding = _PAD_VALUE * node.source.size if any(choice.pads) else 0
    return each * node.shape[HEIGHT] * node.shape[TIME] / choice.outputs + moving + padding
