"""Operators that move values without changing them, and so keep their source's quantisation."""

import itertools
import math
from collections.abc import Sequence
from typing import Self, TypeGuard

import numpy as np

from exporters.graph.dependence import Picks, regrouping, zeros_around
from exporters.graph.node import CHANNELS, HEIGHT, TIME, LayerField, Node, Pair, Shape, Window, replaced, with_fields
from exporters.graph.ops.ports import Const

MAX_CONCAT_INPUTS = 10  # TFLite Micro's limit


@with_fields
class Concat(Node):
    axis: int
    only_moves = True

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return np.concatenate(values, self.axis)

    def receptive_field(self, axis: int) -> LayerField:
        if self.axis != axis:
            return LayerField(axis)
        zeros = [isinstance(part, Const) and bool((part.value == part.zero_point).all()) for part in self.inputs]
        return LayerField(axis, Picks.between_zeros([part.shape[axis] for part in self.inputs], zeros), only_picks=True)

    @property
    def can_tile(self) -> bool:
        return self.axis != TIME


def concat(parts: Sequence[Node], axis: int, name: str = "") -> Node:
    if len(parts) == 1:
        return parts[0]
    shape = replaced(parts[0].shape, axis, sum(part.shape[axis] for part in parts))
    return Concat(tuple(parts), shape, name, parts[0].quant, axis=axis)


def narrow_concat(parts: Sequence[Node], axis: int, name: str = "") -> Node:
    """A tree of concatenations, none wider than TFLite Micro accepts."""
    while len(parts) > MAX_CONCAT_INPUTS:
        step = math.ceil(len(parts) / math.ceil(len(parts) / MAX_CONCAT_INPUTS))
        parts = [concat(parts[start : start + step], axis) for start in range(0, len(parts), step)]
    return concat(parts, axis, name)


def is_channel_concat(node: Node) -> TypeGuard[Concat]:
    return isinstance(node, Concat) and node.axis == CHANNELS


def branches(node: Node) -> tuple[Node, ...]:
    """The parts that `node` joins along the channels, or else the node itself."""
    return node.inputs if is_channel_concat(node) else (node,)


def channel_ranges(parts: Sequence[Node]) -> list[slice]:
    """Where each part's channels lie in their concatenation."""
    ends = itertools.accumulate((part.shape[CHANNELS] for part in parts), initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]


class Move(Node):
    """Moves the values of its first input."""

    keeps_scale = True


@with_fields
class Pad(Move):
    """With zeros."""

    pads: tuple[Pair, ...]

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return np.pad(values[0], self.pads)

    def receptive_field(self, axis: int) -> LayerField:
        picks, others = Picks.padding(self.source.shape[axis], *self.pads[axis]), replaced(self.pads, axis, (0, 0))
        return LayerField(axis, picks, only_picks=not any(map(any, others)))

    def picking(self, axis: int, index: np.ndarray) -> Self:
        return self.but(pads=replaced(self.pads, axis, zeros_around(index)))

    @property
    def can_tile(self) -> bool:
        return not any(self.pads[TIME])


def pad(source: Node, pads: Sequence[Pair], name: str = "") -> Node:
    if not any(map(any, pads)):
        return source
    shape = tuple(size + sum(pair) for size, pair in zip(source.shape, pads, strict=True))
    return Pad((source,), shape, name, source.quant, pads=tuple(pads))


def pad_for(source: Node, window: Window) -> Node:
    return pad(source, ((0, 0), *window.pads, (0, 0)))


@with_fields
class Slice(Move):
    slices: tuple[slice, ...]
    can_tile = True

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return values[0][self.slices]

    def receptive_field(self, axis: int) -> LayerField:
        picks = Picks.spaced(range(self.source.shape[axis])[self.slices[axis]])
        return LayerField(axis, picks, only_picks=replaced(self.source.shape, axis, self.shape[axis]) == self.shape)

    def picking(self, axis: int, index: np.ndarray) -> Self:
        step = int(index[1] - index[0]) if len(index) > 1 else 1
        return self.but(slices=replaced(self.slices, axis, slice(int(index[0]), int(index[-1]) + 1, step)))


def crop(source: Node, axis: int, start: int, stop: int, step: int = 1, name: str = "") -> Node:
    shape = replaced(source.shape, axis, len(range(start, stop, step)))
    if shape == source.shape:
        return source
    slices = [slice(0, size, 1) for size in source.shape]
    slices[axis] = slice(start, stop, step)
    return Slice((source,), shape, name, source.quant, slices=tuple(slices))


@with_fields
class Gather(Move):
    axis: int
    index: np.ndarray  # for each position along the axis, the position that it is read from
    can_tile = True

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return values[0].take(self.index, self.axis)

    def receptive_field(self, axis: int) -> LayerField:
        if self.axis != axis:
            return LayerField(axis)
        return LayerField(axis, Picks.found_in(self.index.astype(int), self.source.shape[axis]), only_picks=True)

    def picking(self, axis: int, index: np.ndarray) -> Self:
        return self.but(index=index.astype(np.int32)) if self.axis == axis else self


def gather(source: Node, axis: int, index: np.ndarray, name: str = "") -> Gather:
    shape = replaced(source.shape, axis, len(index))
    return Gather((source,), shape, name, source.quant, axis=axis, index=index.astype(np.int32))


def take(source: Node, axis: int, index: np.ndarray, name: str = "") -> Node:
    """Pick positions along one axis: a slice if they are evenly spaced, or else a gather."""
    steps = np.unique(np.diff(index)) if len(index) > 1 else np.ones(1)
    if len(steps) == 1 and steps[0] > 0:
        return crop(source, axis, int(index[0]), int(index[-1]) + 1, int(steps[0]), name)
    return gather(source, axis, index, name)


def hold_edges(source: Node, axis: int, pads: Pair) -> Node:
    size = source.shape[axis]
    return take(source, axis, np.arange(-pads[0], size + pads[1]).clip(0, size - 1))


@with_fields
class Pick(Move):
    """A gather whose positions are its second input, so that they can change from one step of a stream to the next."""

    axis: int


class Reshape(Move):
    only_reorders = True

    @property
    def stored(self) -> Node:
        return self.source.stored

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return values[0].reshape(self.shape)

    def receptive_field(self, axis: int) -> LayerField:
        new_axis, takes, gives = regrouping(self.source.shape, axis, self.shape)
        return LayerField(new_axis, span=takes, stride=takes, yields=gives)

    @property
    def can_tile(self) -> bool:
        return self.shape[HEIGHT] == self.source.shape[HEIGHT] == self.shape[0] == self.source.shape[0] == 1


def reshape(source: Node, shape: Shape, name: str = "") -> Node:
    if isinstance(source, Reshape):
        source = source.source
    return source if source.shape == shape else Reshape((source,), shape, name, source.quant)


@with_fields
class Transpose(Move):
    perm: Shape
    only_reorders = True

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return values[0].transpose(self.perm)

    def receptive_field(self, axis: int) -> LayerField:
        return LayerField(self.perm.index(axis))


def transpose(source: Node, perm: Shape, name: str = "") -> Transpose:
    return Transpose((source,), tuple(source.shape[axis] for axis in perm), name, source.quant, perm=perm)


@with_fields
class Layout(Move):
    """Any run of reshapes and transposes, as one node; see layouts.py."""

    index: np.ndarray  # in the new shape, each value's flat position in the old
    only_reorders = True

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return values[0].ravel()[self.index]
