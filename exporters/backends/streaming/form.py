"""Turns a local graph into one step of a stream. Every weight and scale stays, so no output byte changes.

In step k, a layer that makes n positions at a time makes those from k n - lag on. Its readers get them joined to a
history of earlier ones. Near the start of a stream and the end of a window a reader must see padding in their place,
so what it picks there is an input, which a schedule sets for each step.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from exporters.backends.streaming.constants import StepTables
from exporters.backends.streaming.tracks import Operand, Track, Tracks
from exporters.graph import Graph, Node, ops, replaced
from tinyml_smolk.models.receptive_field import ReceptiveField

_PADDING = np.iinfo(np.int32).max  # stands for an offset where a layer must read padding


@dataclass(frozen=True)
class StreamingForm:
    """One step of a stream. Its graph takes samples, histories and scheduled values,
    and gives outputs and the next histories.
    """

    graph: Graph
    tables: StepTables
    step: int
    lag: int
    receptive_field: ReceptiveField


def streaming_form(tracks: Tracks, step: int) -> StreamingForm:
    """Builds the step that takes `step` new samples, which must be a multiple of the graph's period."""
    timing = _Timing(tracks, step)
    builder = StepBuilder(timing)
    graph = builder.graph(builder.add_layers().source)
    by_step = [tuple(values[index] for values in builder.scheduled.values()) for index in range(len(timing.steps))]
    keys = [b"".join(value.tobytes() for value in row) for row in by_step]
    rows = dict(zip(keys, by_step, strict=True))
    numbers = [list(rows).index(key) for key in keys]
    window_rows, stream_rows = numbers[: timing.window_steps], numbers[timing.window_steps :]
    while len(stream_rows) > 1 and stream_rows[-1] == stream_rows[-2]:
        stream_rows.pop()
    tables = StepTables(builder.empty_histories(), tuple(rows.values()), tuple(stream_rows), tuple(window_rows))
    return StreamingForm(graph, tables, step, timing.output_lag, tracks.receptive_field)


def _zeros(shape: tuple[int, ...], like: Node) -> np.ndarray:
    return np.full(shape, like.zero_point, like.dtype)


class _Timing:
    """Works out how far each layer runs behind the input, and from that which positions it reads in each step."""

    def __init__(self, tracks: Tracks, step: int) -> None:
        self.tracks = tracks.nodes
        self.counts = {node: int(step * track.dependence.rate) for node, track in self.tracks.items()}
        signal, *layers = self.tracks
        self.lags = {signal: 0}
        # An empty history, and the zeros that follow a window, are already the right padding for these.
        self._zero_outside = {signal}
        for node in layers:
            self.lags[node] = self._least_lag(node)
            if node.only_reorders and node.source in self._zero_outside:
                self._zero_outside.add(node)
        self.output_lag = self.lags[layers[-1]]
        self.window_steps = math.ceil((tracks.window + self.output_lag) / step)
        # A window's steps, then a stream's until it has long left its start behind.
        self.steps = [(number, True) for number in range(self.window_steps)]
        self.steps += [(number, False) for number in range(2 * self.window_steps + 1)]
        for node in reversed(layers[:-1]):
            self._wait_for_readers(node)

    def _wait_for_readers(self, node: Node) -> None:
        """Delays a layer whose outputs are not needed yet, if its inputs take less memory to keep than its outputs."""
        track = self.tracks[node]
        origins = {operand.origin for operand in track.operands if operand.origin in self.tracks}
        if node in self._zero_outside or sum(origin.size for origin in origins) > node.size:
            return
        newest = max(int(reads[reads != _PADDING].max()) for reads in self.reads_of(node))
        self.lags[node] += (self.counts[node] - 1 - newest) // track.field.yields * track.field.yields

    def reads_of(self, origin: Node) -> list[np.ndarray]:
        """Gives `reads` for each layer that reads `origin`."""
        return [
            self.reads(node, operand)
            for node, track in self.tracks.items()
            for operand in track.operands
            if operand.origin is origin
        ]

    def _locate(self, operand: Operand, positions: np.ndarray, ends: bool) -> tuple[np.ndarray, np.ndarray]:
        """Works as `Operand.locate`, but asks for no padding where the origin holds zeros anyway."""
        found, padding = operand.locate(positions, ends)
        if operand.origin in self._zero_outside:
            steady = operand.steady(positions)
            outside = padding & ((steady < 0) | (ends & (steady >= len(self.tracks[operand.origin].dependence))))
            return np.where(outside, steady, found), padding & ~outside
        return found, padding

    def _least_lag(self, node: Node) -> int:
        """Finds the smallest lag at which all that the layer reads has been made, in a window and in a stream."""
        track = self.tracks[node]
        field, lag = track.field, 0
        in_window, in_step = len(track.dependence) // field.yields, self.counts[node] // field.yields
        for operand in track.operands:
            for ends, spans in ((True, in_window), (False, 2 * in_window + in_step)):
                if operand.origin in self.tracks:
                    found, padding = self._locate(operand, field.positions(0, spans * field.yields), ends)
                    ready = np.where(padding, 0, (found + self.lags[operand.origin]) // self.counts[operand.origin])
                    ready = sliding_window_view(ready, field.span)[:: field.stride].max(1)
                    lag = max(lag, int((ready * in_step - np.arange(spans)).max()))
        return lag * field.yields

    def reads(self, node: Node, operand: Operand) -> np.ndarray:
        """Gives the positions of one operand that `node` reads, as `(steps, positions)`.

        They count from the first position that the origin makes in that step, or from the start of a constant.
        """
        return np.stack(list(self._reads(node, self.tracks[node], operand)))

    def _reads(self, node: Node, track: Track, operand: Operand) -> Iterator[np.ndarray]:
        field, origin = track.field, operand.origin
        in_step, in_window = self.counts[node] // field.yields, len(track.dependence) // field.yields
        for number, ends in self.steps:
            first = number * in_step - self.lags[node] // field.yields
            positions = first * field.stride + field.positions(0, self.counts[node])
            # Outputs for times outside the signal are never used, so they may read whatever is usual.
            start, stop = max(first, 0), min(first + in_step, in_window) if ends else first + in_step
            used = np.isin(positions, field.positions(start * field.yields, stop * field.yields)) & (start < stop)
            found, padding = self._locate(operand, positions, ends)
            made = number * self.counts[origin] - self.lags[origin] if origin in self.tracks else 0
            yield np.where(used & padding, _PADDING, np.where(used, found, operand.steady(positions)) - made)


class Timing(Protocol):
    """Says what each layer makes and reads in a step. `_Timing` explains the methods."""

    tracks: dict[Node, Track]
    counts: dict[Node, int]

    def reads(self, node: Node, operand: Operand) -> np.ndarray: ...

    def reads_of(self, origin: Node) -> list[np.ndarray]: ...


class StepBuilder:
    """Makes the graph of one step, and collects the histories and scheduled inputs that it needs."""

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self._made: dict[Node, Node] = {}
        self._lines: dict[Node, tuple[Node, int]] = {}  # a layer's history and new positions, and the former's length
        self.histories: dict[Node, Node] = {}  # each input, and the output that takes its place in the next step
        self.scheduled: dict[Node, np.ndarray] = {}  # each input, and its value in every step

    def add_layers(self) -> Node:
        """Rebuilds each layer for the positions of one step, and gives the last."""
        for node, track in self._timing.tracks.items():
            count = self._timing.counts[node]
            inputs = tuple(
                self.operand(operand.origin, self._timing.reads(node, operand), track.operand_axis, node.name)
                for operand in track.operands
            )
            shape = replaced(node.shape, track.field.axis, count)
            as_given = node.picking(track.operand_axis, track.field.positions(0, count))
            self._made[node] = as_given.but(inputs=inputs, shape=shape)
            self._lines[node] = self._line(node)
        return self._made[node]

    def graph(self, result: Node, histories_first: bool = False) -> Graph:
        """With `histories_first`, an engine may stop early in a step whose result is not wanted."""
        histories = tuple(self.histories.values())
        in_order = (*histories, result) if histories_first else (result, *histories)
        outputs = ops.Outputs(in_order, result.shape, "output", result.quant, first=in_order.index(result))
        signal = next(iter(self._made.values()))
        return Graph((signal, *self.histories, *self.scheduled), outputs)

    def empty_histories(self) -> tuple[np.ndarray, ...]:
        return tuple(_zeros(history.shape, history) for history in self.histories)

    def _line(self, origin: Node) -> tuple[Node, int]:
        """Joins a layer's history, its new positions and any zero for padding. Also gives the history's length."""
        made, axis = self._made[origin], self._timing.tracks[origin].field.axis
        offsets = self._timing.reads_of(origin)
        kept, name = max([0, *(-int(reads.min()) for reads in offsets)]), f"history@{len(self._lines)}"
        parts: list[Node] = [ops.Input((), replaced(made.shape, axis, kept), name, made.quant)] if kept else []
        parts.append(made)
        if any((reads == _PADDING).any() for reads in offsets):
            shape = replaced(made.shape, axis, 1)
            parts.append(ops.Const((), shape, "", made.quant, value=_zeros(shape, made)))
        line = ops.concat(parts, axis, f"{name} joined")
        if kept:
            self.histories[parts[0]] = ops.crop(
                line, axis, made.shape[axis], made.shape[axis] + kept, 1, f"{name} next"
            )
        return line, kept

    def operand(self, origin: Node, reads: np.ndarray, axis: int, reader: str) -> Node:
        """Picks what a layer reads from its origin: at fixed places if they never change, or else by the schedule."""
        name = f"history@{reader} {len(self.scheduled)}"
        if isinstance(origin, ops.Const):
            return origin if origin.shape[axis] == 1 else self._constant(origin, reads, axis, name)
        made, (line, kept) = self._made[origin], self._lines[origin]
        index = np.where(reads == _PADDING, line.shape[axis] - 1, reads + kept).astype(np.int32)
        if (index == index[0]).all():
            only_new = ((reads >= 0) & (reads != _PADDING)).all()
            return ops.take(made, axis, reads[0], name) if only_new else ops.take(line, axis, index[0], name)
        positions = ops.Input((), index.shape[1:], f"{name} positions", integer=True)
        self.scheduled[positions] = index
        return ops.Pick((line, positions), replaced(line.shape, axis, len(index[0])), name, line.quant, axis=axis)

    def _constant(self, whole: ops.Const, reads: np.ndarray, axis: int, name: str) -> Node:
        """Cuts one step's part from a constant that runs along time. A part that changes is a scheduled input."""
        values = np.stack([whole.value.take(positions, axis) for positions in reads])
        if (values == values[0]).all():
            return whole.but(value=values[0], shape=values.shape[1:])
        part = ops.Input((), values.shape[1:], f"{name} values", whole.quant)
        self.scheduled[part] = values if whole.quant else values.astype(np.float32)
        return part
