"""How each operator reads along time. One that is missing from the table is never taken for local."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from exporters.graph import ACTIVATIONS, HEIGHT, TIME, Node
from tinyml_smolk.locality import NotLocalError, Picks, regrouping


@dataclass(frozen=True)
class TimeUse:
    """An operator first picks positions of its operands. Each `span` of those, one every `stride`, `yields` outputs."""

    axis: int  # of time, in the output
    picks: Picks | None = None
    span: int = 1
    stride: int = 1
    yields: int = 1
    only_picks: bool = False
    # The node's fields once the picking is done for it, given the number of positions that it then makes.
    without_picks: Callable[[int], dict[str, Any]] = field(default=lambda _: {})


def time_use(node: Node, axis: int) -> TimeUse:
    """`axis` is where time lies in the node's operands."""
    if node.op not in _TIME_USES:
        raise NotLocalError("its reach along time is unknown")
    return _TIME_USES[node.op](node, axis)


def replaced(items: tuple[Any, ...], place: int, item: Any) -> tuple[Any, ...]:
    return (*items[:place], item, *items[place + 1 :])


def _pointwise(_: Node, axis: int) -> TimeUse:
    return TimeUse(axis)


def _sliding(node: Node, axis: int) -> TimeUse:
    if axis not in (HEIGHT, TIME):
        raise NotLocalError("it takes time for channels")
    window, along = node.window, axis - HEIGHT
    unpadded = window.but(pads=replaced(window.pads, along, (0, 0)))
    picks = Picks.padding(node.source.shape[axis], *window.pads[along])
    return TimeUse(axis, picks, window.span(along), window.stride[along], without_picks=lambda _: {"window": unpadded})


def _softmax(node: Node, axis: int) -> TimeUse:
    if axis == len(node.shape) - 1:
        raise NotLocalError("it normalises over time")
    return TimeUse(axis)


def _concat(node: Node, axis: int) -> TimeUse:
    if node.axis != axis:
        return TimeUse(axis)
    zeros = [part.op == "const" and bool((part.weights == part.zero_point).all()) for part in node.inputs]
    return TimeUse(axis, Picks.between_zeros([part.shape[axis] for part in node.inputs], zeros), only_picks=True)


def _pad(node: Node, axis: int) -> TimeUse:
    picks, others = Picks.padding(node.source.shape[axis], *node.pads[axis]), replaced(node.pads, axis, (0, 0))
    return TimeUse(axis, picks, only_picks=not any(map(any, others)), without_picks=lambda _: {"pads": others})


def _slice(node: Node, axis: int) -> TimeUse:
    return TimeUse(
        axis,
        Picks.spaced(range(node.source.shape[axis])[node.slices[axis]]),
        only_picks=replaced(node.source.shape, axis, node.shape[axis]) == node.shape,
        without_picks=lambda count: {"slices": replaced(node.slices, axis, slice(0, count, 1))},
    )


def _gather(node: Node, axis: int) -> TimeUse:
    if node.axis != axis:
        return TimeUse(axis)
    return TimeUse(axis, Picks.found_in(node.index.astype(int), node.source.shape[axis]), only_picks=True)


def _reshape(node: Node, axis: int) -> TimeUse:
    new_axis, takes, gives = regrouping(node.source.shape, axis, node.shape)
    return TimeUse(new_axis, span=takes, stride=takes, yields=gives)


_TIME_USES: dict[str, Callable[[Node, int], TimeUse]] = {
    **dict.fromkeys((*ACTIVATIONS, "requantise", "add", "mul", "outputs"), _pointwise),
    **dict.fromkeys(("conv", "max_pool", "average_pool"), _sliding),
    "softmax": _softmax,
    "concat": _concat,
    "pad": _pad,
    "slice": _slice,
    "gather": _gather,
    "reshape": _reshape,
    "transpose": lambda node, axis: TimeUse(node.perm.index(axis)),
}
